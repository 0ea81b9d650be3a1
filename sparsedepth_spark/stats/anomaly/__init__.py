"""Who is unusual: p-values and their calibration, false discovery rates, and the flags.

    S = max over tests of -log p,    p-value = P(S' ≥ S | S' is of an ordinary subject)

The tests (null.py, flatness.py) are made under a reference model, which is fitted to the ordinary
subjects as for the minimum covariance determinant (Rousseeuw and Van Driessen 1999). The
distribution of S' is the sample's own, with a generalised Pareto tail (Pickands 1975). q-values are
those of Benjamini and Hochberg (1995). fences.py has the functional boxplot and the outliergram.
"""
