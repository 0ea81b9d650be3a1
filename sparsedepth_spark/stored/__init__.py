"""The fitted model, and how it is stored. It holds no engine and no table of subjects."""
