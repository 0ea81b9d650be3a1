"""What the input's columns mean: which is which, and their cells as ids, times and values."""
