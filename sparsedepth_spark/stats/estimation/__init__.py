"""The two estimators of the functional PCA model: moments, and likelihood."""
