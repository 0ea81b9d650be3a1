"""The first stage: rows are cleaned, grouped by subject into blocks, and counted."""
