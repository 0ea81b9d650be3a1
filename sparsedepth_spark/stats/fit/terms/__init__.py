"""The one model, and its fit to every subject and every row.

    h(y) = μ(t) + Σ terms(x, t) + s(x, t) · (b(t)' L ξ + ε),    ξ ~ N(0, I),  ε ~ N(0, σ²)

h is the scale or the link, b the splines and L the loadings. A term is the effect of a subject's
covariate, of a visit's, of the day, or the detail of the mean that μ's splines cannot follow. s is
the spread, whose logarithm has terms too. The subject's adjusted curve, μ + b'Lξ, is ranked.

The terms are a penalised regression with a prior variance for each set of coefficients (Wood 2017,
*Generalized Additive Models*, chapter 6). L and σ² are fitted by Newton's method with the average
information (Gilmour, Thompson and Cullis 1995). Both need only sums over subjects.

coding.py and terms.py hold a fitted model's terms. columns.py lays out the regression, residuals.py
weights the rows, regression.py and newton.py make the sums and step from them, priors.py solves for
the prior variances, and learning.py repeats those steps until nothing moves.
"""
