"""Signs in a sample that the model does not suit it."""
