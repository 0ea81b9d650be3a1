"""How good a fit is, which to choose, and how surprising a subject is under it."""
