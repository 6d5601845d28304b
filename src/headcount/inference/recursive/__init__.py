"""Recursive Bayes."""
