"""`--by`: the one pipeline, once for each group of a table."""
