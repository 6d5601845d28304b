"""The objective of maximum likelihood: the log likelihood at positions [point, free parameter].

Of the priors, only their ranges count. A precise value is log(mean L) over fresh runs, since it is L that is unbiased.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from headcount.engine.streams import generator, run_seeds
from headcount.inference.mle.optimisation import Bounds, Function, Optimum, maximise_noisy, maximise_smooth
from headcount.inference.target import Target
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator
from headcount.likelihood.levels import log_mean, too_noisy
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Number
from headcount.parallel.executor import Executor, Serial

# How near a log or a logit may take a value to the end of its range: e^-30 is 1e-13, which a double still tells
# from nothing beside 1.
EDGE = 30.0
Key = tuple[int, *tuple[int | str, ...]]


@dataclass(frozen=True)
class Maximum:
    """An optimum, with its log likelihood from fresh runs and the Monte Carlo error of that."""

    optimum: Optimum
    loglik: float
    error: float
    # The estimates were too noisy for `error` to be reported.
    noisy: bool = False

    @property
    def position(self) -> np.ndarray:
        return self.optimum.position

    @property
    def margin(self) -> float:
        """What a profile's point must gain to be higher beyond doubt.

        A judgement: such a point has an eighth of the runs and so about three times the error, and this is four of
        those.
        """
        return 0.15 + 12 * self.error if self.error else 1e-3


class Objective:
    """`key` names the stream from which its runs take their seeds."""

    def __init__(self, likelihood: Estimator, choice: Filter, key: Key, executor: Executor | None = None) -> None:
        self.target, self.choice, self.rng = Target(likelihood, choice, executor or Serial()), choice, generator(*key)
        self.model, self.free = likelihood.model, likelihood.model.parameters.free

    def values(self, position: np.ndarray) -> np.ndarray:
        return self.model.parameters.constrain(position)[0]

    def quantities(self, position: np.ndarray) -> dict[str, np.ndarray]:
        return self.model.quantities(self.values(position))

    @cached_property
    def bounds(self) -> Bounds:
        """The least and greatest positions. A bound that depends on another parameter is tested at each call."""
        parameters = self.model.parameters
        priors = [parameters.priors[name] for name in parameters.free]
        ends = []
        for side, key in ((-1, "lower"), (1, "upper")):
            values, end = parameters.draw(np.random.default_rng(0), 1), np.full(len(priors), side * np.inf)
            for column, (name, prior) in enumerate(zip(parameters.free, priors, strict=True)):
                bound, moved = getattr(prior, key), values.copy()
                if isinstance(bound, Number) and np.isfinite(bound.value):
                    moved[0, parameters.index[name]] = bound.value
                    at = parameters.unconstrain(moved)[0, column]
                    end[column] = side * EDGE if bound == prior.support[side > 0] else at
            ends.append(end)
        return ends[0], ends[1]

    def __call__(self, position: np.ndarray) -> np.ndarray:
        parameters, values = self.model.parameters, self.values(position)
        lookup, inside = parameters.lookup(values), np.isfinite(values).all(axis=1)
        for name, prior in parameters.priors.items():
            if prior.truncated:
                value = values[:, parameters.index[name]]
                lower, upper = evaluate(prior.lower, lookup), evaluate(prior.upper, lookup)
                inside &= (lower - 1e-9 <= value) & (value <= upper + 1e-9)
        seeds, loglik = run_seeds(self.rng, len(values)), np.full(len(values), -np.inf)
        loglik[inside] = self.target.estimate(values[inside], seeds[inside]).loglik
        return loglik

    def precise(self, position: np.ndarray, repeats: int) -> tuple[float, float, bool]:
        """The log of the mean of fresh estimates at one position, its Monte Carlo error, and whether that is void."""
        logs = self(np.tile(position, (1 if self.choice.noiseless else repeats, 1)))
        return (float(logs[0]), 0.0, False) if self.choice.noiseless else (*log_mean(logs), too_noisy(logs))

    def maximise(
        self, start: Optimum, largest: np.ndarray, repeats: int, penalised: Function | None = None, polish: bool = False
    ) -> Maximum:
        """Or maximise a `penalised` form of it, whose information is of no interest. `loglik` is still its own.

        `largest` is the most that the points' sd may be along each axis.
        """
        if self.choice.noiseless:
            found = maximise_smooth(penalised or self, start, self.bounds, with_information=penalised is None)
        else:
            found = maximise_noisy(penalised or self, start, self.bounds, largest, self.rng, polish=polish)
        return Maximum(found, *self.precise(found.position, repeats))
