"""The law of an observation given its subject's curve, and the one solver that serves them all.

Every law has the same first half: a latent value g is the curve f plus noise, Gaussian or with
heavier tails. They differ in what is seen of g: the value itself, a cell that it lies in (a floor,
a limit, a score, yes or no), or a count with the rate exp g. And any observation may be wrong.
"""
