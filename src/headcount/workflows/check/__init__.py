"""How a model and its data were understood."""
