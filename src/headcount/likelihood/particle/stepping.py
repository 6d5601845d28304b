"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993) for a user's own stepping model."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from headcount.engine.streams import generator
from headcount.errors import InputError
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimates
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


@dataclass
class Run:
    """`seen` and `ancestors` have an entry for each step, and are kept only for a path."""

    loglik: float = 0.0
    collapse: int = -1
    problems: list[str] = field(default_factory=list)
    seen: list[dict[str, np.ndarray]] = field(default_factory=list)
    ancestors: list[np.ndarray] = field(default_factory=list)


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
            run = self._filter(choice, row, seed, record=False)
            outcome["loglik"], outcome["collapse"] = run.loglik, run.collapse
            examples = tuple(Failure(row, seed % SEED_LIMIT, problem) for problem in run.problems[:1])
            note_failures(outcome, Failures(1, len(examples), examples))
        return Estimates(outcomes, time.perf_counter() - began)

    def paths(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Trajectories:
        """For each run, the course of one particle drawn at its end."""
        series: dict[str, np.ndarray] = {}
        for row, seed in enumerate(seeds.tolist()):
            run = self._filter(choice, values[row], seed, record=True)
            particle = int(generator(seed, "path").integers(choice.particles))
            for step in reversed(range(len(run.seen) if run.collapse < 0 else 0)):
                particle = run.ancestors[step][particle]
                for name, now in run.seen[step].items():
                    if name not in series:
                        series[name] = np.full((len(seeds), len(run.seen)), np.nan)
                    series[name][row, step] = now[particle]
        return Trajectories(self.model, values, series)

    def _filter(self, choice: Filter, values: np.ndarray, seed: int, *, record: bool) -> Run:
        seed_globals(self.model, seed % SEED_LIMIT)
        stepper = stepper_for(self.model, named_values(self.model, values), seed % SEED_LIMIT)
        run, rng, size = Run(problems=stepper.problems), generator(seed, "resampling"), choice.particles
        for step in range(self.model.reports.last_step + 1):
            try:
                stepper.step(step) if step else stepper.start(size)
                run.seen += [stepper.observe()] if record else []
                ancestors = np.arange(size)
                if step in self._reports:
                    logs = self._weigh(stepper, step)
                    if logs.max() == -np.inf:
                        return Run(-math.inf, step, run.problems)
                    reach = np.cumsum(np.exp(logs - logs.max()))
                    run.loglik += logs.max() + math.log(reach[-1] / size)
                    ancestors = np.searchsorted(reach, (ancestors + rng.random()) * (reach[-1] / size), side="right")
                    stepper.keep(ancestors)
                run.ancestors += [ancestors] if record else []
            except (Exception, SystemExit) as error:
                return Run(-math.inf, step, [*run.problems, describe_error(error)])
        return run

    def _weigh(self, stepper: Stepper, step: int) -> np.ndarray:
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
        run = self._filter(choice, values, int(seed), record=False)
        cause = f" The simulator failed: {run.problems[-1].rstrip('.')}." if run.problems else ""
        return f"No particle could explain the reports up to {self.model.clock.label(max(run.collapse, 0))}.{cause}"

    def describe_outcomes(self, choice: Filter, outcomes: np.ndarray) -> list[str]:
        return [] if self.counted else failures_in(outcomes).warnings(self.model.parameters, LOSSES)


def has_likelihood(model: Simulator) -> bool:
    noisy = all(item.distribution.family != AS_IT_IS for item in model.observations)
    return model.stepping and (noisy or hasattr(model.function, "log_density"))
