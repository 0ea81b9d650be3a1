"""From observations to fitted models: the moment and the likelihood estimator."""
