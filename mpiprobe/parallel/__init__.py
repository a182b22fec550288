"""Distributed rows, their exchange, process groups, memory, and the link to PETSc."""
