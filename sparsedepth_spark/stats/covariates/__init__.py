"""What moves the mean for one subject or one day: covariates, and a mean for each day."""
