"""The terms of covariates and days, and the passes that fit them together with the rest.

A term is the effect of a subject's covariate, of a visit's, of the day, or the detail of the mean
that μ's splines cannot follow. The terms are a penalised regression with a prior variance for each
set of coefficients (Wood 2017, *Generalized Additive Models*, chapter 6), which needs only sums.

columns.py lays out the regression, rows.py weights its rows, regression.py makes the sums and steps
from them, priors.py solves for the prior variances, and learning.py repeats that until nothing
moves. noise.py lets the noise differ with a category, and inference.py gives confidence intervals.
"""
