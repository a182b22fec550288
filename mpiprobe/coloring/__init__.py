"""Distance-d colorings of the undirected graph of a matrix."""
