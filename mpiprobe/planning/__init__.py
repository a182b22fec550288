"""Every cost and every choice: the method, the factor, the coloring, and how far to go."""
