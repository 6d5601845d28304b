"""Advice on a noisy or collapsing filter. It names only what the model at hand accepts."""

from __future__ import annotations

from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator
from headcount.model import Model
from headcount.model.capacity import impossible_totals
from headcount.model.fittable import Fittable
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Expr, Tally


def against_noise(likelihood: Estimator, choice: Filter, *, compared: bool) -> str:
    """A sentence, or nothing where no filter can do better. With `compared`, `auto` has already tried the others."""
    if choice.noiseless:
        return ""
    others = [] if compared else [name for name in likelihood.candidates if name not in (choice.name, "bootstrap")]
    return f"Use more particles, or the {' or '.join(others)} filter." if others else "Use more particles."


def against_collapse(likelihood: Estimator, choice: Filter, *, compared: bool) -> str:
    model = likelihood.model
    if isinstance(model, Model) and any(impossible_totals(model)):
        return "Correct the data, or the population."
    return against_noise(likelihood, choice, compared=compared)


def wider_observation(model: Fittable) -> str:
    """A sentence on how the observations could rule out fewer reports, or nothing."""
    if not model.data.has_series:
        return ""
    counts = [item.distribution for item in model.observations if not item.distribution.family.continuous]
    for distribution in counts:
        if distribution.name not in ("poisson", "negative_binomial", "value"):
            return f"A poisson or negative_binomial observation allows reports that {distribution.name}() rules out."
    for distribution in counts:
        if distribution.name != "value" and _vanishes(distribution.mean):
            return (
                f"With a mean of 0, {distribution.name}() gives only 0. A small background, such as + 0.1, allows more."
            )
    return ""


def _vanishes(mean: Expr) -> bool:
    """Whether it is 0 when nobody is counted."""
    return bool(evaluate(mean, lambda leaf: 0.0 if isinstance(leaf, Tally) else 0.5) == 0)
