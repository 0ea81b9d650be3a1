"""Choosing among fits, and checking the chosen one, by cross-validation over subjects.

Each observation y of a held-out subject is predicted from that subject's other observations. With
F the sample's distribution function and q(τ) the predicted τ quantile, the loss is

    2 mean over τ of (F(y) - F(q(τ))) (τ - [y < q(τ)])

This is the continuous ranked probability score (Gneiting and Raftery 2007) in centiles, so it is
the same on any increasing scale. The simplest fit that is not clearly worse than the best is taken.

candidates.py makes quick fits, validation.py scores them, and choice.py says which to try and take.
"""
