"""Particle Gibbs."""

from headcount.inference.gibbs.method import Gibbs

__all__ = ["Gibbs"]
