"""The command: arguments, progress and output."""
