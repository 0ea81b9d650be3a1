"""Subjects under a fitted model: their weights, curves, bands and centiles.

posterior.py solves a subject, which gives each visit two weights, one for its noise and one for its
step. Given those the model is Gaussian, and the curve's mean is its best linear unbiased predictor,
or BLUP (Yao, Müller and Wang 2005). Over bootstrap replicates of the fit, the estimate is the mean
of the BLUPs, and its variance is their mean variance plus their own variance. That is iterated
expectation and variance, or IEV (Goldsmith, Greven and Crainiceanu 2013).

pseudo_observations.py holds subjects that have been solved, curves.py predicts from them, and
model.py is the fitted model that the stages use.
"""
