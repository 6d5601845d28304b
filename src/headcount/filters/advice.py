"""Advice on a noisy or collapsing filter. It names only what the model at hand accepts."""

from __future__ import annotations

from headcount.filters.choice import Filter
from headcount.filters.estimator import Estimator


def against_noise(likelihood: Estimator, choice: Filter, *, compared: bool) -> str:
    """A sentence, or nothing where no filter can do better. With `compared`, `auto` has already tried the others."""
    if choice.noiseless:
        return ""
    others = [] if compared else [name for name in likelihood.candidates if name not in (choice.name, "bootstrap")]
    return f"Use more particles, or the {' or '.join(others)} filter." if others else "Use more particles."
