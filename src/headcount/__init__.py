"""Fit agent-based models to the counts people actually have."""
