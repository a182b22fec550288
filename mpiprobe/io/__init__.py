"""Files: a module for each format, and checkpoints."""
