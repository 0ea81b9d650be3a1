"""The parts of `SparseDepth`, a concern each: its keywords, its tables and its pictures."""
