"""One probing loop, and the quantities that are reduced from it."""
