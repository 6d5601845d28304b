"""What every method with a likelihood shares: tempering finds the posterior, and pilots there choose the filter.

    start -> temper, a stage at a time -> pilots -> the method's own `advance`

Tempering may take half of the budget. If that cuts it short, a larger budget takes it up again.

A phase is restarted when there is evidence that its filter has misled it, and the budget has room for the new run.
Tempering then takes the rival filter that showed the fault. Sampling, whose filter the pilots have compared with its
rivals, takes more particles.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.convergence import Diagnosis, all_satisfy, convergence_warnings, least_ess
from headcount.inference.effort import more_particles, of_equal_work, run_work
from headcount.inference.filter_checks import RIVAL_CHECKS, higher_filter
from headcount.inference.mixture import Mixture, fit_mixture
from headcount.inference.sampler import Sampler
from headcount.inference.target import Points, Target
from headcount.inference.tempering import ParameterParticles, Tempering
from headcount.likelihood.advice import against_noise
from headcount.likelihood.choice import Filter
from headcount.likelihood.tuning import FEWEST_PARTICLES, Pilot, tune

# The default budget: this many filter runs for each effective draw asked for, and at least so many. The examples in
# docs/benchmarks.md take 6 to 34 for each, and the seven-parameter benchmark up to 81. The margin is a judgement.
RUNS_PER_DRAW, LEAST_BUDGET = 150, 30_000
# The share of a proposal that is kept broad. A judgement: it guards against a missed mode, and wastes up to that share.
DEFENSIVE_SHARE = 0.12
# Twice the variance of the log likelihood at which a chain is cheapest (Doucet and others, 2015). It only warns.
NOISY_VARIANCE = 2.0
# A rival is run beside tempering only if it takes at most this many times the work. A judgement: the pilots try the
# rest, but only once tempering has been paid for.
RIVAL_WORK = 4
# Judgements. Each restart throws its draws away, so there are few, and each cuts the variance to a third.
MOST_RESTARTS, RESTART_GROWTH = 3, 3
# The first runs are far from the posterior, where more particles would be wasted.
FIRST_EFFORT = Filter("guided", FEWEST_PARTICLES)


@dataclass(frozen=True)
class TemperedState:
    """A method adds its own fields, with defaults. `runs` counts every filter run that the budget pays for."""

    tempered: ParameterParticles
    runs: int
    # From the pilots on: the filter, and the variance of its log likelihood.
    tuned: Filter | None = None
    pilot_variance: float = math.nan
    restarts: int = 0
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)

    @property
    def choice(self) -> Filter:
        """The filter now in use."""
        return self.tuned or self.tempered.choice

    def with_more_particles(self, factor: float) -> Self:
        """The variance falls as one over the particles."""
        tuned = more_particles(self.choice, factor)
        return replace(self, tuned=tuned, pilot_variance=self.pilot_variance * self.choice.particles / tuned.particles)


State = TypeVar("State", bound=TemperedState)


class TemperedSampler(Sampler[State]):
    @property
    def budget(self) -> int:
        usual = max(RUNS_PER_DRAW * self.settings.ess, LEAST_BUDGET)
        return self.settings.budget or usual * self.problem.budget_factor

    @property
    def filters(self) -> list[str]:
        """Those that the fit may use."""
        return self.likelihood.candidates if self.settings.filter == "auto" else [self.settings.filter]

    @property
    def _tempering(self) -> Tempering:
        return Tempering(self.likelihood, self.settings.seed, self.executor)

    def start(self) -> State:
        first, *rivals = (of_equal_work(name, FIRST_EFFORT, self.settings.particles) for name in self.filters)
        self.likelihood.require(first)
        tempered = self._restart_tempering(self._draw(first, rivals))
        return self.state_type(tempered, tempered.runs)

    def step(self, state: State) -> State:
        if state.tempered.power < 1 and state.tempered.runs < self.budget / 2:
            tempered = self._temper(state.tempered)
            return self.state_type(tempered, tempered.runs)
        return self.choose_filter(state) if state.tuned is None else self.advance(state)

    @abstractmethod
    def advance(self, state: State) -> State:
        """A step of the method itself, once the posterior is found and the filter chosen."""

    def _draw(self, choice: Filter, rivals: Sequence[Filter]) -> ParameterParticles:
        self.progress("Finding the posterior", 0.0, "drawing the first points")
        # A judgement: enough points to fit a mixture of several components, and few enough for the budget.
        size = max(min(40 * self.dimension + 40, 1000, self.budget // 20), 2 * self.settings.chains, 16)
        may_grow = not self.settings.particles
        return self._tempering.draw(choice, size, self._reference(), may_grow=may_grow, rivals=rivals)

    def _reference(self) -> Mixture | None:
        """A cover of the fit that is being updated, with some of the prior in case the new data overturn it."""
        if self.settings.start is None:
            return None
        parameters, rng = self.model.parameters, generator(self.settings.seed, "origin")
        earlier = fit_mixture(np.nan_to_num(parameters.unconstrain(self.settings.start)), rng)
        return earlier.blend(fit_mixture(parameters.unconstrain(parameters.draw(rng, 200)), rng), DEFENSIVE_SHARE)

    def _temper(self, tempered: ParameterParticles) -> ParameterParticles:
        tempered = self._tempering.stage(tempered, may_grow=self.may_grow(tempered.choice))
        self.progress("Finding the posterior", max(1 + math.log10(tempered.power) / 5, 0.0), f"stage {tempered.stage}")
        # At stages 1, 2, 4 and so on, which keeps the checks a small part of a long search.
        due = tempered.stage.bit_count() == 1 or tempered.power == 1
        return self._restart_tempering(tempered) if due else tempered

    def may_grow(self, choice: Filter) -> bool:
        return not self.settings.particles

    def _may_restart(self, spent: int, needed: float) -> bool:
        return spent + needed <= self.budget

    def _restart_tempering(self, tempered: ParameterParticles) -> ParameterParticles:
        """With a rival that lies far above the filter. It needs as many runs again, beside sampling's half."""
        choice, fixed, work = tempered.choice, self.settings.particles, partial(run_work, self.likelihood)
        failed = (*tempered.failed, choice.name)
        if choice.noiseless or not self._may_restart(tempered.runs, tempered.runs + self.budget / 2):
            return tempered
        rivals = [of_equal_work(name, choice, fixed) for name in self.filters if name not in failed]
        rivals = [rival for rival in rivals if work(rival) <= RIVAL_WORK * work(choice)]
        higher, runs = higher_filter(self._tempering, tempered, rivals), tempered.runs + RIVAL_CHECKS * len(rivals)
        if higher is None:
            return replace(tempered, runs=runs)
        fresh = self._draw(of_equal_work(higher.name, FIRST_EFFORT, fixed), [higher])
        return replace(fresh, runs=runs + fresh.runs, failed=failed)

    def restart_sampling(self, state: State, needed: int, misled: Callable[[State], bool]) -> State | None:
        """The state with more particles, if the method should drop its draws and spend `needed` runs on new ones.

        `misled` may run the filter, so it is asked last.
        """
        tunable = state.pilot_variance > 0 and not self.settings.particles and state.restarts < MOST_RESTARTS
        if tunable and self._may_restart(state.runs, needed) and misled(state):
            return replace(state.with_more_particles(RESTART_GROWTH), restarts=state.restarts + 1)
        return None

    def shuffled(self, state: State) -> Points:
        """Resampling leaves copies side by side."""
        points = state.tempered.points
        return points.take(generator(self.settings.seed, "chains").permutation(len(points)))

    def choose_filter(self, state: State) -> State:
        pilot, runs = self.run_pilots(state, self.shuffled(state).values)
        return replace(state, tuned=pilot.choice, pilot_variance=pilot.variance, runs=state.runs + runs)

    def run_pilots(self, state: State, values: np.ndarray) -> tuple[Pilot, int]:
        """The best filter at these values, and the runs spent on finding it."""
        self.progress("Choosing the filter", 0.0, "")
        return tune(self.likelihood, self.filters, self.settings.particles, values, self.settings.seed, self.executor)

    def target(self, state: State) -> Target:
        return Target(self.likelihood, state.choice, self.executor)

    def steps_left(self, state: State) -> int:
        """For each chain."""
        return (self.budget - state.runs) // self.settings.chains

    def next_check(self, state: State, length: int, least: int = 0) -> int:
        """The length at which to diagnose chains again: a little past where the effective draws should arrive.

        The limits are judgements, which trade time spent on diagnoses against overshooting.
        """
        growth = float(np.clip(1.05 * self.settings.ess / max(least_ess(state.diagnoses), 1.0), 1.15, 2.0))
        return length + min(max(math.ceil((growth - 1) * length), least), self.steps_left(state))

    def deciding(self, state: State) -> dict[str, Diagnosis]:
        """The diagnoses by which the run is judged."""
        return state.diagnoses

    def satisfied(self, state: State) -> bool:
        diagnoses = self.deciding(state)
        return bool(diagnoses) and all_satisfy(diagnoses, self.settings.ess) and state.tempered.power == 1

    def account(self, state: State) -> dict[str, Any]:
        """For summary.json."""
        return {"filter": state.choice.name, "particles": state.choice.particles, "filter_runs": state.runs}

    def shortfalls(self, state: State, remedy: str = "") -> list[str]:
        if self.satisfied(state):
            return []
        warnings = [
            f"The fit has not converged within its budget of {self.budget:,} filter runs, so do not rely on these "
            f"figures. Raise --budget and --resume, {remedy}or give the model firmer priors."
        ]
        if state.tempered.power < 1:
            warnings.append("The budget ran out before the search had reached the posterior from the prior.")
        return warnings + convergence_warnings(self.deciding(state), self.settings.ess)

    def against_noise(self, state: State) -> str:
        return against_noise(self.likelihood, state.choice, compared=self.settings.filter == "auto")

    def noise_warnings(self, state: State) -> list[str]:
        text = (
            f"The likelihood is noisy: with {state.choice.particles:,} particles the variance of its log is "
            f"{state.pilot_variance:.1f} or more, where about 1 or less works well. A lucky estimate can then pass for "
            "a good fit."
        )
        return [f"{text} {self.against_noise(state)}"] if state.pilot_variance > NOISY_VARIANCE else []
