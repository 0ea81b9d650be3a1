"""Choosing among fits, and checking the chosen one, on held-out subjects."""
