"""What scripts/bench and scripts/paper run."""
