"""What the model is made of. `fit` estimates it, and `predict` reads subjects under it.

    h(y) = μ(t) + Σ terms(x, t) + s(x, t) · (b(t)' L ξ + u(t) + ε)
                                             smooth     serial  noise

h is the scale, or a family's link. b holds M cubic B-splines, L is the M × K loadings, and
ξ ~ N(0, I) a subject's scores. u is an Ornstein-Uhlenbeck process with rare lasting jumps. Its
steps and the noise have Student t tails, and share a scale of the subject's own (Asar, Bolin,
Diggle and Wallin 2020). A subject's curve is the smooth part plus u. With no terms, no u and
Gaussian noise, this is the paper's model.

A family says what is seen of the latent value: the value itself; a cell that holds it, as for a
floor, a limit, a score, or yes and no; a Poisson count; or an amount behind a hurdle.

design.py has what is settled before a fit, and fits.py the numbers that a fit finds. family.py and
transforms.py have h, detection.py says which families to try, and coding.py and terms.py hold the
terms.
"""
