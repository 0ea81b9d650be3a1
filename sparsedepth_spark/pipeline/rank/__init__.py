"""The stages that predict the curves, and turn them into depths, ranks and flags.
`pipeline/ranking.py` and `pipeline/scoring.py` call them in order."""
