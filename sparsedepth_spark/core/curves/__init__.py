"""Curves from observations: the basis, the fits, and prediction."""
