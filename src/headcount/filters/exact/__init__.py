"""The exact likelihood, for a model with few joint states."""
