"""The functional PCA model, and the curves, bands and residuals that it gives.

    y = b(t)' (μ + L ξ) + ε,    ξ ~ N(0, I),  ε ~ N(0, σ²)

b holds M cubic B-splines, μ is the mean's coefficients, L the M × K loadings, and ξ a subject's
scores. Given a subject's observations, ξ is Gaussian, and its mean gives the best linear unbiased
predictor (BLUP) of the curve (Yao, Müller and Wang 2005). Over bootstrap replicates of the fit, the
estimate is the mean of the BLUPs, and its variance is their mean variance plus their own variance.
That is iterated expectation and variance, or IEV (Goldsmith, Greven and Crainiceanu 2013).

design.py has what is settled before a fit, blup.py the predictor, and model.py the fitted model.
"""
