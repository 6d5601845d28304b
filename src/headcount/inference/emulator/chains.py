"""Metropolis-Hastings for the parameters, then Gibbs updates for the latent curves and the reports' variance.

The first step has the curves integrated out, since given them the parameters could hardly move. The curves are drawn
straight after it, which keeps the sampler valid (van Dyk and Park, 2008). For n reports y about curves f,

    variance | f ~ InverseGamma(a + n / 2, b + |y - f|^2 / 2)
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from headcount.inference.arrays import Arrays
from headcount.inference.emulator.curves import Curves
from headcount.inference.emulator.likelihood import Emulated
from headcount.inference.mixture import Mixture
from headcount.model.formulas.distributions import UNIFORM
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Expr, Name, Parameter, call, find

# Judgements that affect only mixing: a walk follows what the mixture misses, and moves less far.
WALK_SHARE, WALK_SCALE = 0.3, 1.2
SQUARES = Name("sum of squares")


@dataclass(frozen=True)
class Draws(Arrays):
    """Arrays are [chain, draw, ...]."""

    values: np.ndarray
    curves: np.ndarray
    accepted: np.ndarray


@dataclass(frozen=True)
class Variance:
    """A parameter that is the variance of these reports, and its quantile given their sum of squared errors."""

    name: str
    reports: np.ndarray
    quantile: Expr


def conjugate_variances(curves: Curves) -> list[Variance]:
    """Those with an inverse-gamma prior and no other use. Any other noise moves with the rest of the parameters."""
    priors, cells, found = curves.model.parameters.priors, np.arange(len(curves.observed)), []
    in_priors = find(Parameter, *(part for prior in priors.values() for part in prior.parts))
    for name, prior in priors.items():
        users = {series: sd for series, sd in curves.noise.items() if Parameter(name) in find(Parameter, sd)}
        alone = name not in curves.inputs and Parameter(name) not in in_priors
        if prior.name == "inverse_gamma" and alone and set(users.values()) == {call("sqrt", Parameter(name))}:
            reports = np.concatenate([cells[curves.source.places[series]] for series in users])
            args = call("+", prior.args[0], len(reports) / 2), call("+", prior.args[1], call("/", SQUARES, 2))
            found.append(Variance(name, reports, replace(prior, args=args).quantile(UNIFORM)))
    return found


class Chains:
    """They advance side by side, as the rows of one array."""

    def __init__(self, likelihood: Emulated, mixture: Mixture, rng: np.random.Generator) -> None:
        self.likelihood, self.mixture, self.rng = likelihood, mixture, rng
        self.parameters, self.variances = likelihood.model.parameters, conjugate_variances(likelihood.curves)

    def run(self, values: np.ndarray, length: int) -> Draws:
        steps = []
        for _ in range(length):
            values, accepted = self._move(values)
            curves = self.likelihood.draw_curves(values, self.rng)
            for variance in self.variances:
                values[:, self.parameters.index[variance.name]] = self._draw_variance(variance, values, curves)
            steps.append((values, curves.astype(np.float32), accepted))
        return Draws(*(np.stack(part, axis=1) for part in zip(*steps, strict=True)))

    def _move(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A fresh draw from the mixture, or a step of a random walk."""
        rng, mixture, position = self.rng, self.mixture, self.parameters.unconstrain(values)
        chains, walk = len(position), rng.random() < WALK_SHARE
        if walk:
            both = np.vstack([position, position + mixture.steps(rng, chains, WALK_SCALE)])
        else:
            both = np.vstack([position, mixture.draw(rng, chains)])
        candidates, log_prior = self.parameters.constrain(both)
        logs = log_prior + self.likelihood.log_density(candidates) - (0 if walk else mixture.log_density(both))
        now, proposed = np.split(logs, 2)
        accepted = now - rng.exponential(size=chains) < proposed
        return np.where(accepted[:, None], candidates[chains:], values), accepted

    def _draw_variance(self, variance: Variance, values: np.ndarray, curves: np.ndarray) -> np.ndarray:
        errors = (self.likelihood.curves.observed - curves)[:, variance.reports]
        given = {SQUARES: np.sum(errors**2, axis=1), UNIFORM: self.rng.uniform(1e-300, 1, len(values))}
        lookup = self.parameters.lookup(values)
        drawn = evaluate(variance.quantile, lambda leaf: given[leaf] if isinstance(leaf, Name) else lookup(leaf))
        return np.where(np.isfinite(drawn) & (drawn > 0), drawn, lookup(Parameter(variance.name)))
