"""Sequential Monte Carlo over the parameters."""
