"""`SparseDepth` and `band_depth`."""
