"""Fit agent-based models to the counts people actually have."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from headcount.errors import HeadcountError, InputError, RunError

if TYPE_CHECKING:
    from headcount import networks
    from headcount.api import check, example, fit, loglik, save, simulate, track
    from headcount.bernoulli import conditional_bernoulli, conditional_bernoulli_logpmf, poisson_binomial_pmf
    from headcount.model import Model
    from headcount.results.fit import Fit
    from headcount.results.loading import load
    from headcount.results.track import Track

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "HeadcountError",
    "InputError",
    "Model",
    "RunError",
    "Track",
    "check",
    "conditional_bernoulli",
    "conditional_bernoulli_logpmf",
    "example",
    "fit",
    "load",
    "loglik",
    "networks",
    "poisson_binomial_pmf",
    "save",
    "simulate",
    "track",
]  # fmt: skip

# Imported on first use, so that `headcount --help` need not wait for the numerical libraries.
_HOMES = {"Model": "model", "Fit": "results.fit", "Track": "results.track", "load": "results.loading"}
_HOMES |= dict.fromkeys(("conditional_bernoulli", "conditional_bernoulli_logpmf", "poisson_binomial_pmf"), "bernoulli")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'headcount' has no attribute {name!r}")
    if name == "networks":
        return import_module("headcount.networks")
    return getattr(import_module(f"headcount.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
