"""Bayesian synthetic likelihood (Wood, 2010; Price and others, 2018): `pmmh` on a normal fit to summaries.

    L(theta) = Normal(observed summaries; m(theta), S(theta)),    m and S from n simulations as [run, summary]

Here n plays the part of a filter's particles.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from headcount.engine.progress import Progress
from headcount.engine.streams import generator
from headcount.inference.approximate import refuse_filters, summaries_group
from headcount.inference.counting import Counting
from headcount.inference.pmmh.method import Pmmh, PmmhState
from headcount.inference.sampler import Posterior, Problem, Settings, read_options
from headcount.likelihood.choice import Filter
from headcount.likelihood.simulated.sources import BAND_RUNS, source_for
from headcount.likelihood.simulated.summaries import OPTIONS, Summaries
from headcount.likelihood.simulated.synthetic import NAME, SyntheticLikelihood
from headcount.likelihood.tuning import PILOT_POINTS, PILOT_REPEATS, Pilot, run_pilot
from headcount.model.fittable import Fittable
from headcount.parallel.executor import Executor

# The runs behind an estimate: so many for each summary at first, and never more than this many times that.
# Judgements: S needs more runs than summaries, and beyond that they buy less noise at a proportional cost.
RUNS_PER_SUMMARY, FEWEST_RUNS, MOST_GROWTH = 5, 40, 8
# The runs double until the log likelihood's variance is under this. Doubling about halves it, so it ends near the 1
# at which a chain is cheapest (Doucet and others, 2015).
QUIET_VARIANCE = 1.5
APPROXIMATION = (
    "This posterior is approximate. The synthetic likelihood sees only {count} summaries of the data, and takes them "
    "to be normal at each parameter value. It is too wide where they lose information, and off where they are far "
    "from normal, as when some outbreaks die out and others do not."
)


@dataclass(frozen=True)
class _Problem:
    model: Fittable
    likelihood: SyntheticLikelihood
    budget_factor = 1


class _Chains(Pmmh):
    """Where the model misses the data the noise hardly falls with more runs, so their number has a ceiling."""

    most_runs = 0

    def may_grow(self, choice: Filter) -> bool:
        return choice.particles < self.most_runs

    def run_pilots(self, state: PmmhState, values: np.ndarray) -> tuple[Pilot, int]:
        seed, choice, runs = self.settings.seed, state.choice, 0
        while True:
            self.progress("Choosing the number of simulations", 0.0, "")
            pilot = run_pilot(self.likelihood, choice, values[:PILOT_POINTS], seed, self.executor, PILOT_REPEATS)
            runs += pilot.runs
            if pilot.variance < QUIET_VARIANCE or not self.may_grow(choice):
                return pilot, runs
            choice = Filter(NAME, 2 * choice.particles)


class Synthetic(Counting):
    defaults = OPTIONS

    def __init__(self, problem: Problem, settings: Settings, executor: Executor, progress: Progress) -> None:
        refuse_filters(settings, NAME, particles=True)
        options = read_options(settings.options, self.defaults)
        self.summaries = Summaries(source_for(problem.model), options)
        runs = settings.particles or max(RUNS_PER_SUMMARY * len(self.summaries), FEWEST_RUNS)
        inner = _Problem(problem.model, SyntheticLikelihood(self.summaries))
        chains = _Chains(inner, replace(settings, particles=runs, options={}), executor, progress)
        chains.most_runs = settings.particles or MOST_GROWTH * runs
        super().__init__(chains, "simulations")
        self.settings, self.options = settings, options

    def result(self, state: Any) -> Posterior:
        found, rng = super().result(state), generator(self.settings.seed, "summaries")
        draws, account = np.concatenate(found.values), found.account
        values = draws[rng.integers(len(draws), size=max(BAND_RUNS, 40 * len(self.summaries)))]
        check = self.summaries.run_many(values, self.summaries.source.seeds(rng, len(values)), self.executor)
        simulated, runs = check.outputs[check.succeeded], state.failures.runs + len(values)
        approximation = APPROXIMATION.format(count=len(self.summaries))
        explanation = (
            f"{account['chains']} chains of {account['draws']:,} draws moved at {account['acceptance']:.0%} of their "
            f"steps. Each step's likelihood came from {account['particles']:,} simulations, and there were "
            f"{runs:,} in all."
        )
        return replace(
            found, warnings=[approximation, *found.warnings, *self.summaries.misfit_warnings(simulated)],
            explanation=[explanation], choice=None, seeds=None,
            account=account | {"summaries": len(self.summaries), "simulations": runs},
            # The evidence would be that of the summaries, which cannot be set beside another fit's.
            summary={"approximation": approximation, "failures": found.summary["failures"]},
            groups=summaries_group(self.summaries, simulated),
        )  # fmt: skip
