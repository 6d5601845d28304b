"""Particle marginal Metropolis-Hastings."""

from headcount.inference.pmmh.method import Pmmh, State

__all__ = ["Pmmh", "State"]
