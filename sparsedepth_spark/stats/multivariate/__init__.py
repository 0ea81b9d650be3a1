"""Several measures a subject: how they go together, and one verdict from theirs."""
