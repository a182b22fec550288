"""What is probed: a stored matrix or a shell, its null space, and its dominant eigenvectors."""
