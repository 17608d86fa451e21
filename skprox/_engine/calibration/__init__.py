"""From the recall that a user states to the search parameters that deliver it."""
