"""Sequential Monte Carlo over the parameters."""

from headcount.inference.smc.method import Smc

__all__ = ["Smc"]
