"""Parameters: fixed values, priors, and the map between them and an unbounded space.

A point u, [point, free], gives the value a + (b - a) expit(u) on (a, b), a + exp(u) above a, b - exp(-u) below b, and
otherwise u. The prior's log density there is log p(value) + log |d value / du|.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from headcount.model.formulas.distributions import Distribution
from headcount.model.formulas.evaluate import Lookup, evaluate
from headcount.model.formulas.expressions import Expr, Parameter

_OWN = Parameter("its own value")


@dataclass(frozen=True, eq=False)
class Parameters:
    """Values travel as arrays whose last axis follows `names`, fixed parameters included.

    `priors` is ordered so that a prior comes after the parameters that it uses.
    """

    names: tuple[str, ...]
    fixed: Mapping[str, float]
    priors: Mapping[str, Distribution]

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @cached_property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name in self.priors)

    @cached_property
    def _blocks(self) -> list[tuple[Distribution, Expr, list[int], list[int]]]:
        """Neighbours with one prior, as a parameter's levels are: it, its log density, and their places in a point
        and among the values."""
        runs = [(prior, list(names)) for prior, names in groupby(self.priors, self.priors.__getitem__)]
        return [
            (prior, prior.log_density(_OWN), list(map(self.free.index, names)), [self.index[name] for name in names])
            for prior, names in runs
        ]

    def lookup(self, values: np.ndarray) -> Lookup:
        def value(leaf: Expr) -> Any:
            assert isinstance(leaf, Parameter)
            return values[..., self.index[leaf.name]]

        return value

    def blank(self, rows: int) -> np.ndarray:
        """Rows that hold the fixed values, and NaN for the rest."""
        return np.tile(np.array([self.fixed.get(name, np.nan) for name in self.names], float), (rows, 1))

    def draw(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        values = self.blank(draws)
        for name, prior in self.priors.items():
            values[:, self.index[name]] = prior.draw(rng, self.lookup(values), (draws,))
        return values

    def constrain(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values for points of the unbounded space, and the prior's log density in that space.

        The map follows each family's own support. A truncation only sets the density to 0, since a log
        there would bend the straight ridges that regression coefficients make.
        """
        values = self.blank(len(points))
        others, log_prior = self.lookup(values[:, None]), np.zeros(len(points))

        def lookup(leaf: Expr) -> Any:
            return own if leaf == _OWN else others(leaf)

        with np.errstate(all="ignore"):
            for prior, log_density, columns, places in self._blocks:
                own, log_slope = _bound(points[:, columns], *(evaluate(bound, others) for bound in prior.support))
                values[:, places] = own
                log_prior += (evaluate(log_density, lookup) + log_slope).sum(axis=1)
        return values, np.where(np.isfinite(log_prior), log_prior, -np.inf)

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        lookup = self.lookup(values)
        points = np.empty((len(values), len(self.free)))
        for column, name in enumerate(self.free):
            prior, value = self.priors[name], values[:, self.index[name]]
            gaps = value - evaluate(prior.support[0], lookup), evaluate(prior.support[1], lookup) - value
            with np.errstate(all="ignore"):
                # A draw that rounded onto its bound is moved just inside.
                above, below = (np.where(np.isinf(gap), 0, np.log(np.maximum(gap, 1e-300))) for gap in gaps)
            points[:, column] = np.where(np.isinf(gaps[0]) & np.isinf(gaps[1]), value, above - below)
        return points


def _bound(point: np.ndarray, lower: Any, upper: Any) -> tuple[np.ndarray, Any]:
    """The identity, a log or a logit, as the bounds require, with the log of its slope."""
    has_lower, has_upper = np.isfinite(lower).any(), np.isfinite(upper).any()
    if has_lower and has_upper:
        log_share = -np.logaddexp(0, -point)
        return lower + (upper - lower) * np.exp(log_share), np.log(upper - lower) + 2 * log_share - point
    if has_lower:
        return lower + np.exp(point), point
    if has_upper:
        return upper - np.exp(-point), -point
    return point, 0.0
