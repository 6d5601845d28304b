"""Compiled code: random streams, draws, cohorts, and one step of a model."""
