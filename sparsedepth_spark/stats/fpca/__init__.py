"""The functional PCA model, and the curves, bands and residuals that it gives."""
