"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993) for a user's own stepping model."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimates
from headcount.likelihood.particle.loop import UNEQUAL, PythonFilter
from headcount.likelihood.particle.resampling import resample
from headcount.likelihood.particle.steppers import Stepper, stepper_for
from headcount.likelihood.simulated.failures import (
    Failure,
    Failures,
    describe_error,
    failures_in,
    new_outcomes,
    note_failures,
)
from headcount.likelihood.simulated.series import SEED_LIMIT, Trajectories, named_values, seed_globals
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Expr, Series, Tally, find
from headcount.model.simulator import AS_IT_IS, Simulator
from headcount.phrases import suggest

# Roughly what a step costs in Python, and what a particle adds to a vectorised one, in nanoseconds.
STEP_WORK, LANE_WORK = 20_000, 100
LOSSES = "filter runs had particles that"


class Run(PythonFilter):
    """One run. `seen` and `parents` have an entry for each step, and are kept only to `record` a path."""

    def __init__(
        self, likelihood: SteppingLikelihood, choice: Filter, values: np.ndarray, seed: int, *, record: bool
    ) -> None:
        super().__init__(choice.particles)
        model, self._weigh, self._record = likelihood.model, likelihood.weigh, record
        seed_globals(model, seed % SEED_LIMIT)
        self._stepper = stepper_for(model, named_values(model, values), seed % SEED_LIMIT)
        self.rng, self.problems, self._step = generator(seed, "resampling"), self._stepper.problems, 0
        self.seen, self.parents = list[dict[str, np.ndarray]](), list[np.ndarray | None]()
        try:
            outcome = self.run(0, model.reports.last_step + 1, UNEQUAL)[0]
            self.loglik, self.collapse = float(outcome.loglik), int(outcome.collapse)
        except (Exception, SystemExit) as error:
            self.loglik, self.collapse = -math.inf, self._step
            self.problems.append(describe_error(error))

    def choose_parents(self, step: int, weight: np.ndarray) -> np.ndarray:
        return resample(weight, len(weight), self.rng)

    def advance(self, step: int, parents: np.ndarray | None) -> None:
        self._step, stepper = step, self._stepper
        if parents is not None:
            stepper.keep(parents)
        stepper.step(step) if step else stepper.start(len(self.log_weight))
        if self._record:
            self.seen.append(stepper.observe())
            self.parents.append(parents)
        self.log_weight += self._weigh(stepper, step)


class SteppingLikelihood:
    candidates = ["bootstrap"]  # noqa: RUF012 - the protocol asks for a list
    # Whether the method reports the failures itself, over its whole run.
    counted = False

    def __init__(self, model: Simulator) -> None:
        self.model, reports = model, model.reports
        self._own_density = hasattr(model.function, "log_density")
        if not has_likelihood(model):
            lack = "log_density, and not every observation a distribution" if model.stepping else "start and step"
            raise InputError(
                f"{model.name}: this method needs a likelihood, and the simulator has no {lack}. Use the method abc, "
                "synthetic or emulator, which need none."
            )
        self._densities = {
            item.name: item.distribution.log_density(Series("report", item.name)) for item in model.observations
        }
        self._columns = {
            leaf: reports.series(leaf, reports.last_step) for leaf in find(Series, *self._densities.values())
        }
        self._reports = {
            int(step): {name: float(reports.columns[name][row]) for name in names}
            for row, step in enumerate(reports.steps)
            if (names := [name for name in self._densities if not np.isnan(reports.columns[name][row])])
        }

    def require(self, choice: Filter) -> None:
        if choice.name != "bootstrap":
            raise InputError(f"a simulator has only the bootstrap filter, not {choice.name!r}. Leave out filter.")

    def work(self, choice: Filter, rounds: float) -> tuple[float, float]:
        steps, vectorised = self.model.reports.last_step + 1, getattr(self.model.function, "vectorised", False)
        return 5 * STEP_WORK * steps, (LANE_WORK if vectorised else STEP_WORK) * steps

    def runs_per_task(self, choice: Filter) -> int:
        return self.model.runs_per_task

    def estimate(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Estimates:
        began, outcomes = time.perf_counter(), new_outcomes(values)
        for outcome, row, seed in zip(outcomes, values, seeds.tolist(), strict=True):
            run = Run(self, choice, row, seed, record=False)
            outcome["loglik"], outcome["collapse"] = run.loglik, run.collapse
            examples = tuple(Failure(row, seed % SEED_LIMIT, problem) for problem in run.problems[:1])
            note_failures(outcome, Failures(1, len(examples), examples))
        return Estimates(outcomes, time.perf_counter() - began)

    def paths(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Trajectories:
        """For each run, the course of one particle drawn at its end."""
        series: dict[str, np.ndarray] = {}
        for row, seed in enumerate(seeds.tolist()):
            run = Run(self, choice, values[row], seed, record=True)
            particle = resample(run.weights.each, 1, run.rng)[0] if run.collapse < 0 else 0
            for step in reversed(range(len(run.seen) if run.collapse < 0 else 0)):
                for name, now in run.seen[step].items():
                    if name not in series:
                        series[name] = np.full((len(seeds), len(run.seen)), np.nan)
                    series[name][row, step] = now[particle]
                particle = particle if (parents := run.parents[step]) is None else parents[particle]
        return Trajectories(self.model, values, series)

    def weigh(self, stepper: Stepper, step: int) -> np.ndarray | float:
        """Each particle's log density of the step's reports."""
        if step not in self._reports:
            return 0.0
        reports = self._reports[step]
        logs = stepper.log_density(step, dict(reports)) if self._own_density else self._density(stepper, step)
        if not (logs < np.inf).all():
            stepper.problems.append(f"the density of the reports for {self.model.clock.label(step)} is not a number")
        return np.where(logs < np.inf, logs, -np.inf)

    def _density(self, stepper: Stepper, step: int) -> np.ndarray:
        seen = stepper.observe()

        def lookup(leaf: Expr) -> Any:
            if isinstance(leaf, Tally):
                if leaf.state not in seen:
                    raise InputError(f"observe gave no number called {leaf.state!r}. {suggest(leaf.state, seen)}")
                return seen[leaf.state]
            return self._columns[leaf][step] if isinstance(leaf, Series) else stepper.parameters[leaf.name]  # type: ignore[attr-defined]

        logs = sum(evaluate(self._densities[name], lookup) for name in self._reports[step])
        return np.broadcast_to(logs, np.shape(next(iter(seen.values()), [0.0])))

    def describe_collapse(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> str:
        run = Run(self, choice, values, int(seed), record=False)
        cause = f" The simulator failed: {run.problems[-1].rstrip('.')}." if run.problems else ""
        return f"No particle could explain the reports up to {self.model.clock.label(max(run.collapse, 0))}.{cause}"

    def describe_outcomes(self, choice: Filter, outcomes: np.ndarray) -> list[str]:
        return [] if self.counted else failures_in(outcomes).warnings(self.model.parameters, LOSSES)


def has_likelihood(model: Simulator) -> bool:
    noisy = all(item.distribution.family != AS_IT_IS for item in model.observations)
    return model.stepping and (noisy or hasattr(model.function, "log_density"))
