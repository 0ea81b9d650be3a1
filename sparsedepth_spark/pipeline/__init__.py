"""The verbs: ingest, fit, couple, predict, rank and tabulate, on either engine."""
