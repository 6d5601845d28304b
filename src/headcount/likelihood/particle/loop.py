"""The one particle filter loop: the auxiliary filter of Pitt and Shephard (1999), with adaptive resampling.

Each of N particles has a weight w, and a *look-ahead* h: any guess at the probability of the reports to come. Before
each step, the parents are weighed by w h. If their effective number is too low:

    the estimate is multiplied by the mean of w h,  N parents are drawn in proportion to w h,  and each w becomes 1 / h.

Each particle then moves on from its parent by a proposal q, and

    w is multiplied by p(x_t | x_{t-1}) p(y_t | x_t) / q(x_t | x_{t-1}).

At the end the estimate is multiplied by the mean of w. It is unbiased for the likelihood, for any h and q that rule out
nothing (Del Moral, 2004). A filter supplies three parts, and the loop runs compiled, or as plain Python where the parts
must.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from headcount.engine.compiler.jit import entry, inlined, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.streams import uniform
from headcount.engine.system import OUTGROWN
from headcount.likelihood.outcomes import OUTCOME, Outcome
from headcount.likelihood.particle.particles import begin, trace_back
from headcount.likelihood.particle.resampling import multinomial, systematic
from headcount.likelihood.particle.weights import Weights, level_weights, new_weights, weigh

Part = Callable[..., Any]
# As a threshold, this resamples whenever the weights differ by more than rounding.
UNEQUAL = 1 - 1e-9


def filter_loop(look_ahead: Part, choose_parents: Part, advance: Part, weigh: Part = weigh) -> Part:
    """Each part takes the proposal's own bundle first.

    `look_ahead` fills h and returns whether it has, `choose_parents` resamples and resets w, and `advance` moves each
    particle on from its parent and multiplies its weight.
    """

    def run(proposal: Any, weights: Weights, first: int, last: int, outcome: Outcome) -> tuple[float, float]:
        """Steps `first` up to `last`. Returns the final weights' sum and effective number, or zeros if none is left."""
        outcome.loglik, outcome.collapse = 0.0, -1
        for step in range(first, last + 1):
            log_mean, total, effective = weigh(weights, step < last and look_ahead(proposal, weights, step, outcome))
            if not log_mean > -math.inf or outcome.fault_mark == OUTGROWN:
                outcome.loglik, outcome.collapse = -math.inf, max(step - 1, 0)
                return 0.0, 0.0
            parents = weights.themselves
            if step == last or effective < weights.threshold * weights.size:
                outcome.loglik += log_mean
                if step == last:
                    break
                parents = weights.ancestors[step % len(weights.ancestors)]
                choose_parents(proposal, weights, parents, step, total)
            advance(proposal, weights, parents, step, outcome)
        return total, effective

    return run


@inlined
def choose_systematically(proposal: Any, weights: Weights, parents: np.ndarray, step: int, total: float) -> None:
    systematic(weights.each, total, parents, uniform(proposal.particles.work.stream))
    level_weights(weights, parents)


def compiled_filter(start: Part, look_ahead: Part, advance: Part, choose_parents: Part = choose_systematically) -> Part:
    """A kernel that runs a whole filter for each row of `values`, with a path from each if there is room for them."""
    run = kernel(filter_loop(look_ahead, choose_parents, advance))

    @kernel
    def run_many(
        proposal: Any, weights: Weights, values: np.ndarray, seeds: np.ndarray, outcomes: np.ndarray, paths: np.ndarray
    ) -> None:
        particles = proposal.particles
        for number in range(len(seeds)):
            begin(particles, weights, values[number], seeds[number])
            start(proposal, weights, outcomes[number])
            total, _ = run(proposal, weights, 0, len(particles.system.reported), outcomes[number])
            if total and len(particles.flows):
                multinomial(weights.each, total, weights.chosen, particles.work.stream)
                trace_back(particles, weights, weights.chosen[0], paths[number])

    return run_many


class PythonFilter(ABC):
    """A bootstrap filter whose particles are moved from Python. `log_weight` may be read and set between runs."""

    def __init__(self, particles: int) -> None:
        self.weights = new_weights(particles, 1.0, 1)
        self.log_weight = self.weights.log_weight.view(float)[:particles]

    @abstractmethod
    def choose_parents(self, step: int, weight: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def advance(self, step: int, parents: np.ndarray | None) -> None:
        """Move on from the parents, or with None from the particles themselves, and add to `log_weight`."""

    def run(self, first: int, last: int, threshold: float) -> tuple[Outcome, float]:
        """Returns how it went, and the effective number of particles at the end."""
        outcome: Any = np.zeros(1, OUTCOME).view(np.recarray)[0]
        return outcome, _run_python(self, self.weights._replace(threshold=threshold), first, last, outcome)[1]

    def _choose_parents(self, weights: Weights, parents: np.ndarray, step: int, total: float) -> None:
        parents[:], self.log_weight[:] = self.choose_parents(step, weights.each), 0.0

    def _advance(self, weights: Weights, parents: np.ndarray, step: int, outcome: Outcome) -> None:
        self.advance(step, None if parents is weights.themselves else parents.copy())


@entry
def _weigh(weights: Weights, looked_ahead: bool) -> tuple[float, float, float]:
    return weigh(by_reference(weights), looked_ahead)


_run_python = filter_loop(lambda *_: False, PythonFilter._choose_parents, PythonFilter._advance, _weigh)
