"""Factors of a matrix."""
