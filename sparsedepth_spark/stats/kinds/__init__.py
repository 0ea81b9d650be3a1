"""Kinds of subject: a Gaussian mixture of the curves' smooth parts, with one shared covariance.

    curve = μ + P z,    z ~ Σₖ πₖ N(mₖ, WW')

P has a few directions among the splines. A subject's visits enter only through the likelihood that
they give z (likelihoods.py), so one who is seldom seen has little say, and is not taken for
average. A step of the fit needs only sums over subjects (mixture.py). The number of kinds is found
on a sample, by splitting (search.py), and a mere skew or tail is told from a kind in separation.py.
"""
