"""What the one solver is about to replace."""
