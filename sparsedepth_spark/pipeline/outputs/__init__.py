"""What users read: the tables, the summary, forecasts, comparisons of classes, and alerts."""
