"""What only SlackProjectionNeighbors has."""
