"""Bayesian synthetic likelihood (Price and others, 2018): the chains of `pmmh`, on a normal fit to summaries."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from headcount.engine.executor import Executor
from headcount.engine.streams import generator
from headcount.errors import RunError
from headcount.filters.choice import Filter
from headcount.filters.simulation.failures import Failures, failures_in
from headcount.filters.simulation.sources import BAND_RUNS, source_for
from headcount.filters.simulation.summaries import OPTIONS, Summaries
from headcount.filters.simulation.synthetic import NAME, SyntheticLikelihood
from headcount.filters.tuning import PILOT_POINTS, PILOT_REPEATS, Pilot, run_pilot
from headcount.inference import pmmh
from headcount.inference.approximate import refuse_filters, summaries_group
from headcount.inference.sampler import Posterior, Problem, Sampler, Settings
from headcount.inference.target import Points, Progress
from headcount.inference.tempering import Population

# The runs behind an estimate: so many for each summary at first, and never more than this many times that.
RUNS_PER_SUMMARY, FEWEST_RUNS, MOST_GROWTH = 5, 40, 8
QUIET_VARIANCE = 1.5
APPROXIMATION = (
    "This posterior is approximate. The synthetic likelihood sees only {count} summaries of the data, and takes them "
    "to be normal at each parameter value. It is too wide where they lose information, and off where they are far "
    "from normal, as when some outbreaks die out and others do not."
)


@dataclass(frozen=True)
class State:
    chains: pmmh.State
    failures: Failures


@dataclass(frozen=True)
class _Problem:
    model: Any
    likelihood: SyntheticLikelihood


class _Watched(Executor):
    """Counts the failed runs in all that passes through, the search and the pilots included."""

    def __init__(self, executor: Executor) -> None:
        self._executor, self.failures = executor, Failures()

    def each(self, function: Callable[..., Any], shared: Any, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        results = self._executor.map(function, shared, tasks)
        self.failures = sum((failures_in(result.outcomes) for result in results), self.failures)
        return enumerate(results)


class _Chains(pmmh.Pmmh):
    """Where the model misses the data the noise hardly falls with more runs, so their number has a ceiling."""

    most_runs = 0

    def may_grow(self, choice: Filter) -> bool:
        return choice.particles < self.most_runs

    def choose_filter(self, population: Population) -> tuple[Points, Pilot, int]:
        seed, choice, runs = self.settings.seed, population.choice, 0
        points = population.points.take(generator(seed, "chains").permutation(len(population.points)))
        while True:
            self.progress("Choosing the number of simulations", 0.0, "")
            pilot = run_pilot(self.likelihood, choice, points.values[:PILOT_POINTS], seed, self.executor, PILOT_REPEATS)
            runs += pilot.runs
            if pilot.variance < QUIET_VARIANCE or not self.may_grow(choice):
                return points, pilot, runs
            choice = Filter(NAME, 2 * choice.particles)


class Synthetic(Sampler[State]):
    state_type, defaults = State, OPTIONS

    def __init__(self, problem: Problem, settings: Settings, executor: Executor, progress: Progress) -> None:
        super().__init__(problem, settings, executor, progress)
        refuse_filters(settings, NAME, particles=True)
        self.summaries, self._watched = Summaries(source_for(self.model), self.options), _Watched(executor)
        runs = settings.particles or max(RUNS_PER_SUMMARY * len(self.summaries), FEWEST_RUNS)
        inner = _Problem(self.model, SyntheticLikelihood(self.summaries))
        self._chains = _Chains(inner, replace(settings, particles=runs, options={}), self._watched, progress)
        self._chains.most_runs = settings.particles or MOST_GROWTH * runs

    def start(self) -> State:
        try:
            return State(self._chains.start(), self._watched.failures)
        except RunError:
            self._watched.failures.require_some_success(self.model)
            raise

    def step(self, state: State) -> State:
        self._watched.failures = state.failures
        return State(self._chains.step(state.chains), self._watched.failures)

    def finished(self, state: State) -> bool:
        return self._chains.finished(state.chains)

    def result(self, state: State) -> Posterior:
        found, parameters = self._chains.result(state.chains), self.model.parameters
        rng, draws = generator(self.settings.seed, "summaries"), np.concatenate(found.values)
        values = draws[rng.integers(len(draws), size=max(BAND_RUNS, 40 * len(self.summaries)))]
        check = self.summaries.run_many(values, self.summaries.source.seeds(rng, len(values)), self.executor)
        simulated, failures = check.outputs[check.succeeded], state.failures + check.failures
        approximation, account = APPROXIMATION.format(count=len(self.summaries)), found.account
        explanation = (
            f"{account['chains']} chains of {account['draws']:,} draws moved at {account['acceptance']:.0%} of their "
            f"steps. Each step's likelihood came from {account['particles']:,} simulations, and there were "
            f"{failures.runs:,} in all."
        )
        warnings = [*found.warnings, *failures.warnings(parameters), *self.summaries.misfit_warnings(simulated)]
        return replace(
            found, warnings=[approximation, *warnings], explanation=[explanation], choice=None, seeds=None,
            account=account | {"summaries": len(self.summaries), "simulations": failures.runs},
            summary={"approximation": approximation} | failures.summary(parameters),
            groups=summaries_group(self.summaries, simulated),
        )  # fmt: skip
