"""The HTML report and its figures, drawn from aggregates and a bounded sample."""
