"""Approximate Bayesian computation."""

from headcount.inference.abc.method import Abc

__all__ = ["Abc"]
