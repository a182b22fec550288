"""Compiled loops on flat arrays. Nothing here uses MPI or PETSc."""
