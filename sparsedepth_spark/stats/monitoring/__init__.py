"""Who has changed: new visits against each subject's own past, less what everyone shares.

    y(t) = expected(t) + δ [t ≥ τ] + noise,    tested against δ = 0 for each recent onset τ

This is the generalised likelihood ratio test of a step (Willsky and Jones 1976; Basseville and
Nikiforov 1993). For a fleet on a schedule, the expected value is the subject's own recent level and
cycle plus the fleet's shift (slots.py, fleet.py, courses.py). Other tables have too few readings
for that, and take it from the fitted curves (departures.py, shared.py).

silence.py gives a beta-binomial p-value to a subject that has stopped reporting.
"""
