"""Recursive Bayes."""

from headcount.inference.recursive.method import Recursive

__all__ = ["Recursive"]
