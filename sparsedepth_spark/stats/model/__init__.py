"""The distribution of an observation given its subject's curve, and the one solver for all.

    g = f(t) + ε,    ε ~ (1 - π) N(0, c) + π N(0, 9c)

f is the subject's curve, g a latent value, and π the share of the noise that is wide. A family says
what is seen of g: g itself; an interval that holds it, as for a floor, a limit, a score, or yes and
no; or a Poisson count with the rate exp g. A hurdle shows exp g with the probability Φ(a + b f).

Expectation propagation (Minka 2001) replaces each observation by a Gaussian one, called its site,
so all other code sees weighted Gaussian data. Wrong values and changes are not parts of the
mixture. They are found by a search among hypotheses for each subject.

family.py has the families, and detection.py says which to try. tilted.py and ep.py are the solver.
contamination.py, changes.py and noise_levels.py explain a subject, and posterior.py joins them.
"""
