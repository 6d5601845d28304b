"""Fit agent-based models to the counts people actually have."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from headcount.errors import HeadcountError, InputError, RunError

if TYPE_CHECKING:
    from headcount import networks
    from headcount.api.comparing import compare
    from headcount.api.fitting import fit
    from headcount.api.forecasting import forecast
    from headcount.api.models import check, example, loglik, simulate
    from headcount.api.plotting import figures, plot
    from headcount.api.saving import save
    from headcount.api.starting import new
    from headcount.api.studying import study
    from headcount.api.tracking import track
    from headcount.bernoulli import conditional_bernoulli, conditional_bernoulli_logpmf, poisson_binomial_pmf
    from headcount.model import Model
    from headcount.model.simulator import Simulator
    from headcount.results.comparison import Comparison
    from headcount.results.fit import Fit
    from headcount.results.forecast import Forecast
    from headcount.results.loading import load
    from headcount.results.study import Study
    from headcount.results.track import Track

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "Fit",
    "Forecast",
    "HeadcountError",
    "InputError",
    "Model",
    "RunError",
    "Simulator",
    "Study",
    "Track",
    "check",
    "compare",
    "conditional_bernoulli",
    "conditional_bernoulli_logpmf",
    "example",
    "figures",
    "fit",
    "forecast",
    "load",
    "loglik",
    "networks",
    "new",
    "plot",
    "poisson_binomial_pmf",
    "save",
    "simulate",
    "study",
    "track",
]  # fmt: skip

# Imported on first use, so that `headcount --help` need not wait for the numerical libraries.
_HOMES = {
    "api.comparing": ("compare",),
    "api.fitting": ("fit",),
    "api.forecasting": ("forecast",),
    "api.models": ("check", "example", "loglik", "simulate"),
    "api.plotting": ("figures", "plot"),
    "api.saving": ("save",),
    "api.studying": ("study",),
    "api.starting": ("new",),
    "api.tracking": ("track",),
    "bernoulli": ("conditional_bernoulli", "conditional_bernoulli_logpmf", "poisson_binomial_pmf"),
    "model": ("Model",),
    "results.comparison": ("Comparison",),
    "model.simulator": ("Simulator",),
    "results.fit": ("Fit",),
    "results.forecast": ("Forecast",),
    "results.loading": ("load",),
    "results.study": ("Study",),
    "results.track": ("Track",),
}


def __getattr__(name: str) -> Any:
    if name == "networks":
        return import_module("headcount.networks")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"headcount.{home}"), name)
    raise AttributeError(f"module 'headcount' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
