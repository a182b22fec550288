"""The probing loop, its vectors and its sums, and the answers that an exact factor gives."""
