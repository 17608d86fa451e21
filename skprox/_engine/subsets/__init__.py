"""Search among changing subsets of the rows, for nets and farthest-first orders."""
