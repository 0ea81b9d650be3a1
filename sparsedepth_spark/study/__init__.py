"""The paper's data generators, and its experiments."""
