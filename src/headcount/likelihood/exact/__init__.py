"""Exact recursions: over a model's joint states, and over capture histories."""
