"""The stages that fit the model: a pilot sample chooses and starts it, and passes over the whole
table finish it. `pipeline/fitting.py` calls them in order."""
