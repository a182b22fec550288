"""One incomplete Cholesky factor of the whole matrix, in a parallel order."""
