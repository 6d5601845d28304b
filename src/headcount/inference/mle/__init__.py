"""Maximum likelihood."""

from headcount.inference.mle.method import Mle

__all__ = ["Mle"]
