"""The stochastic process that a model describes, with names and shapes and no offsets."""
