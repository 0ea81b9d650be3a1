"""Estimating the model of `stats/model`, and choosing its design.

There is one objective: the log likelihood of all subjects, less the penalties of parameters.py.
objective.py sums it over subjects with its gradient and information, and solver.py climbs it from
the start of start.py, with the linear algebra of factor.py. `terms` fits the effects of covariates
and days within the same passes.

candidates.py fits the designs that choice.py asks for, and validation.py checks the chosen one on
held-out subjects, with by_covariate.py. moments.py and moment_fit.py are the paper's own estimator.
"""
