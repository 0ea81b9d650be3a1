"""Signs in a sample that the model does not suit it. Each leads to a warning, and fits nothing.

The model assumes three things, and a module looks for the failure of each.

- Visits are missing at random (Rubin 1976): they may depend on earlier values, and not on unseen
  ones. sampling.py looks for rank correlations of a subject's level with its visits.
- There is one population in one unit. bimodality.py looks for a gap in the raw values, before any
  fit, and for two clusters in the fitted curves' leading scores (Engelman and Hartigan 1969).
- Every time, and every pair of times, is observed in some subject. support.py counts them.
"""
