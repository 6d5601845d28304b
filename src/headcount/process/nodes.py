"""The random nodes of a process: each as the formulas that say how it is distributed, given the state.

`engine/nodes` has a module for each kind, with its sampler, its log density, and its moments under a tilt.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from headcount.model import Model
from headcount.model.drift import Drift
from headcount.model.flowchart import Arrow
from headcount.model.formulas.distributions import Distribution
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import ONE, ZERO, Expr, Name, Series, Tally, call, find
from headcount.model.rules import Observation, Placement
from headcount.process.derivatives import derivatives

# What a formula of a stage gives for its arrow.
PROBABILITY, LITTER_MEAN, LITTER_DISPERSION = range(3)


@dataclass(frozen=True, eq=False)
class Node:
    """Its formulas read terms of the state, and the `given` numbers that whoever evaluates them supplies.

    One with `arrows` moves agents: it has a flow for each cohort and arrow.
    """

    formulas: tuple[Expr, ...]
    given: tuple[Name, ...] = ()
    arrows: tuple[Arrow, ...] = ()

    @cached_property
    def terms(self) -> tuple[Tally, ...]:
        return tuple(find(Tally, *self.formulas))


class Slope(NamedTuple):
    """The derivative of one `quantity` of an arrow in one of its stage's terms."""

    arrow: int
    quantity: int
    term: int
    formula: Expr


class Stage(Node):
    """Every agent's move into one step. Its formulas are the arrows' probabilities, for each cohort."""

    @cached_property
    def litters(self) -> tuple[Expr, ...]:
        """Each litter's mean and dispersion. Its probability tests them both, so they read no other terms."""
        return tuple(part for arrow in self.arrows if (item := arrow.litter) for part in (item.mean, item.dispersion))

    @cached_property
    def slopes(self) -> list[Slope]:
        """Those that are not always 0, in order of arrow."""
        keys = [(number, PROBABILITY) for number, arrow in enumerate(self.arrows) if not arrow.birth]
        formulas = [self.formulas[number] for number, _ in keys]
        for number in (number for number, arrow in enumerate(self.arrows) if arrow.litter):
            keys += [(number, LITTER_MEAN), (number, LITTER_DISPERSION)]
        found = [
            Slope(*key, term, slope)
            for term, tally in enumerate(self.terms)
            for key, slope in zip(keys, derivatives([*formulas, *self.litters], tally), strict=True)
            if slope != ZERO
        ]
        return sorted(found, key=lambda slope: slope.arrow)


@dataclass(frozen=True, eq=False)
class Report(Node):
    """Its formula is a report's log density. `smooth` is that made finite everywhere, for a guide, and its mean."""

    smooth: tuple[Expr, ...] = ()

    @cached_property
    def terms(self) -> tuple[Tally, ...]:
        return tuple(find(Tally, *self.formulas, *self.smooth))

    @cached_property
    def slopes(self) -> tuple[Expr, ...]:
        """The smooth log density; then for each term, its slope, the mean's slope, and its second derivative."""
        firsts = [(tally, derivatives(self.smooth, tally)) for tally in self.terms]
        return self.smooth[0], *(item for tally, pair in firsts for item in (*pair, *derivatives(pair[:1], tally)))


def stage(arrows: Sequence[Arrow]) -> Stage:
    return Stage(tuple(arrow.probability for arrow in arrows), arrows=tuple(arrows))


def drifting(drifts: Sequence[Drift], rules: Sequence[Expr | Distribution]) -> Node:
    """Each quantity's new value, as the quantile at a given uniform number."""
    uniforms = tuple(Name(drift.name) for drift in drifts)
    values = (
        rule if isinstance(rule, Expr) else fold(call("if", rule.valid, rule.quantile(uniform), math.nan))
        for rule, uniform in zip(rules, uniforms, strict=True)
    )
    return Node(tuple(values), uniforms)


def placing(model: Model, placement: Placement) -> Node:
    """The number of agents that lies a given `excess` above the least, its probability, and the mean number.

    With no population, placing makes agents.
    """
    number, excess = placement.number, Name("excess")
    if isinstance(number, Distribution):
        candidate = call("+", number.lower, excess)
        formulas = candidate, call("exp", number.log_density(candidate)), number.mean
    else:
        formulas = call("+", number, excess), call("==", excess, 0), fold(number)
    return Node(
        formulas, (excess,), (Arrow(0, model.flowchart.entry(placement.state), ONE, None, birth=model.unbounded),)
    )


def report(observation: Observation, over_windows: Callable[[Expr], Expr]) -> Report:
    distribution, value = observation.distribution, Series("report", observation.name)
    smooth = distribution.smooth_log_density(value), distribution.mean
    return Report((over_windows(distribution.log_density(value)),), smooth=tuple(map(over_windows, smooth)))
