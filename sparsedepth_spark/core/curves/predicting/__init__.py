"""From a fitted model and a subject's observations to its curve, bands and residuals."""
