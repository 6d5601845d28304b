"""The likelihood of a model's counts, as Python sees it."""

from __future__ import annotations

import threading
import time
from functools import cached_property
from typing import Any

import numpy as np

from headcount.engine.agents.sweeps import EACH, PLAIN, TILTED
from headcount.engine.compiler.vectors import LANES
from headcount.engine.faults import in_first_room
from headcount.engine.layout import Layout, lay_out
from headcount.engine.memory import MAX_BYTES
from headcount.engine.paths import Paths, join_paths, path_width, paths_of_agents
from headcount.engine.records import read_paths
from headcount.engine.simulator import ForwardSimulator
from headcount.engine.system import BAD_PLACEMENT, OUTGROWN
from headcount.errors import InputError
from headcount.likelihood.choice import CONTROLLED, FILTERS, MEAN_FIELD, Filter
from headcount.likelihood.cost import EXACT_TRANSITION, particle_work
from headcount.likelihood.diagnostics import describe_collapse, describe_outcomes
from headcount.likelihood.estimator import Estimates
from headcount.likelihood.exact.recursion import run_exact
from headcount.likelihood.exact.state_space import StateSpace
from headcount.likelihood.guide.thinning import thinnings
from headcount.likelihood.mean_field import run_mean_field
from headcount.likelihood.outcomes import OUTCOME
from headcount.likelihood.particle.controlled.proposal import new_controlled, run_controlled, why_unsuitable
from headcount.likelihood.particle.guided import new_guided, run_guided
from headcount.likelihood.particle.particles import new_particles
from headcount.likelihood.particle.weights import new_weights
from headcount.model import Model
from headcount.phrases import suggest
from headcount.process.classes import steps_agents
from headcount.process.cohorts import find_cohorts

# A task does about this much work, some 30 ms, counting so many rounds of the guide's search.
TASK_WORK, USUAL_ROUNDS = 3e7, 6
# `auto` considers the exact filter up to this much work, and the controlled one up to this many times the guided one's.
# Both are judgements, which keep the pilots to a small part of a fit.
AFFORDABLE_WORK, AFFORDABLE_RATIO = 3e7, 12
# Matching distinct agents keeps each one's probability of every move: up to so many, which take about 1 GB a thread.
MOST_KEPT = 2_000_000


def require_data(model: Model) -> None:
    if not model.observations or not len(model.reports.steps):
        missing = "[observations]" if not model.observations else "[data] file"
        raise InputError(f"{model.name}: {missing} is missing, so there is nothing to fit. Add it, or use simulate.")


class Likelihood:
    """Estimates of the likelihood. A run depends on its values and its seed alone. Threads may share one.

    `per_agent` overrules the engine's choice between stepping cohorts and stepping agents.
    """

    def __init__(self, model: Model, per_agent: bool | None = None) -> None:
        require_data(model)
        self.model, self.cohorts, self.steps = model, find_cohorts(model), model.reports.last_step + 1
        self._overruled = per_agent
        self.per_agent = steps_agents(self.cohorts) if per_agent is None else per_agent
        self.space, self._thinnings = StateSpace(self.cohorts), list(thinnings(model).values())
        self._roomier: Likelihood | None = None
        self._layouts: dict[tuple[int, ...], Layout] = {}
        self._lock, self._local = threading.Lock(), threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.model, self._overruled)  # compiled addresses mean nothing in another process

    @property
    def candidates(self) -> list[str]:
        """The filters that `auto` tries, the safest first."""
        names = [*["guided"] * (not self.model.drifts), *["adapted"] * bool(self._thinnings), "bootstrap"]
        if self.per_agent and not why_unsuitable(self.model):
            controlled, guided = (self._whole_work(Filter(name, 64)) for name in ("controlled", "guided"))
            names += ["controlled"] * (controlled < AFFORDABLE_RATIO * guided)
        # A table that grew could take the exact filter past its limits in the middle of a fit.
        fixed_size = not self.model.flowchart.guarded
        if fixed_size and not self.space.why_too_large() and self._whole_work(Filter("exact", 1)) < AFFORDABLE_WORK:
            names.append("exact")
        return names

    def require(self, choice: Filter) -> None:
        if choice.name not in FILTERS:
            raise InputError(f"there is no filter called {choice.name!r}. {suggest(choice.name, ('auto', *FILTERS))}")
        reason = why_unsuitable(self.model) if choice.kind in CONTROLLED else None
        reason = self.space.why_too_large() if choice.kind == "exact" else reason
        reason = "it cannot follow drifting quantities" if choice.kind == "guided" and self.model.drifts else reason
        if reason:
            other = self.candidates[0]
            raise InputError(
                f"{self.model.name}: the {choice.kind} filter does not suit this model: {reason}. Use --filter {other}."
            )

    def layout(self, choice: Filter) -> Layout:
        sweeps: tuple[int, ...] = (PLAIN, EACH) if choice.kind in CONTROLLED else ()
        if self.per_agent and choice.kind in ("bootstrap", "adapted", "guided"):
            matched = (
                bool(self._thinnings) and self.model.population.size * len(self.model.flowchart.steps) <= MOST_KEPT
            )
            sweeps = (PLAIN,) if choice.kind == "bootstrap" else (PLAIN, TILTED, *[EACH] * matched)
        with self._lock:
            if sweeps not in self._layouts:
                self._layouts[sweeps] = lay_out(
                    self.cohorts, self.steps - 1, observed=True, sweeps=sweeps, readout=self._thinnings
                )
            return self._layouts[sweeps]

    def estimate(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Estimates:
        if choice.name == MEAN_FIELD:
            began = time.perf_counter()
            return Estimates(run_mean_field(self.mean_field, values), time.perf_counter() - began)
        estimates = self._run(choice, values, seeds, paths=False)[0]
        outcomes, outgrown = estimates.outcomes, estimates.outcomes["fault_mark"] == OUTGROWN
        outcomes["fault_mark"] = in_first_room(self.layout(choice).cohorts, outcomes["fault_mark"])
        if not outgrown.any():
            return estimates
        again = self.roomier(choice).estimate(choice, values[outgrown], seeds[outgrown])
        outcomes[outgrown] = again.outcomes
        return Estimates(outcomes, estimates.seconds + again.seconds)

    def of_model(self, model: Model) -> Likelihood:
        return type(self)(model, self.per_agent)

    def roomier(self, choice: Filter) -> Likelihood:
        """For the runs that outgrow this model's tables."""
        with self._lock:
            self._roomier = self._roomier or Likelihood(self.model.with_room(self.model.room + 1), self._overruled)
        self._roomier.require(choice)
        return self._roomier

    @cached_property
    def mean_field(self) -> ForwardSimulator:
        return ForwardSimulator(self.model, self.steps - 1, mean_field=True)

    def paths(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> Paths:
        """Repeat these runs, and draw a hidden path from each.

        Agents' states are kept along the chosen particle's line only, which a first run finds and a second follows.
        """
        if choice.name == MEAN_FIELD:
            return self.mean_field.run(values, seeds)
        if self.layout(choice).per_agent:
            return join_paths(
                [self._path_of_agents(choice, row, seed) for row, seed in zip(values, seeds, strict=True)]
            )
        estimates, recorded = self._run(choice, values, seeds, paths=True)
        paths = read_paths(self.layout(choice).lowering, values, recorded)
        outgrown = estimates.outcomes["fault_mark"] == OUTGROWN
        if not outgrown.any():
            return paths
        again = self.roomier(choice).paths(choice, values[outgrown], seeds[outgrown])
        return join_paths([paths, again]).take(
            np.where(outgrown, len(seeds) + outgrown.cumsum() - 1, range(len(seeds)))
        )

    def _path_of_agents(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> Paths:
        estimates, recorded = self._run(choice, np.array([values, values]), np.array([seed, seed]), paths=True)
        if estimates.outcomes["fault_mark"][0] == OUTGROWN:
            return self.roomier(choice).paths(choice, values[None], np.array([seed]))
        layout = self.layout(choice)
        states = layout.states_of(self._workspace(choice, True)[0].particles.trail)
        by_class = read_paths(layout.lowering, values[None], recorded[:1])
        return paths_of_agents(self.cohorts, by_class, states[None], self.cohorts.of_row[layout.rows])

    def flows(self, choice: Filter, values: np.ndarray, seeds: np.ndarray) -> tuple[Estimates, np.ndarray]:
        """These runs, and a path from each as the kernels record it: [run, step, edge]."""
        return self._run(choice, values, seeds, paths=True)

    def last_particles(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> tuple[Any, Paths | None]:
        """A run's outcome and, if it collapsed after some step, the paths of up to 2,000 particles until then."""
        outcome = self._run(choice, values[None], np.array([seed]), paths=True)[0].outcomes[0]
        if outcome["fault_mark"] == OUTGROWN:
            return self.roomier(choice).last_particles(choice, values, seed)
        outcome["fault_mark"] = in_first_room(self.layout(choice).cohorts, outcome["fault_mark"])
        if outcome["collapse"] < 0 or outcome["fault_mark"] == BAD_PLACEMENT or choice.kind == "exact":
            return outcome, None
        run, weights = self._workspace(choice, True)
        chosen, flows = np.arange(0, choice.particles, -(-choice.particles // 2000)), run.particles.flows
        recorded = np.zeros((len(chosen), outcome["collapse"] + 1, flows.shape[2]))
        for step in range(outcome["collapse"], -1, -1):
            recorded[:, step], chosen = flows[step, chosen], weights.ancestors[step, chosen]
        return outcome, read_paths(self.layout(choice).lowering, np.tile(values, (len(recorded), 1)), recorded)

    def describe_collapse(self, choice: Filter, values: np.ndarray, seed: np.uint64) -> str:
        if choice.name == MEAN_FIELD:
            step = int(run_mean_field(self.mean_field, values[None])["collapse"][0])
            return f"The mean-field model cannot give the reports of {self.model.clock.label(step)}."
        return describe_collapse(self, choice, values, seed)

    def describe_outcomes(self, choice: Filter, outcomes: np.ndarray) -> list[str]:
        return describe_outcomes(self, choice, outcomes)

    def work(self, choice: Filter, rounds: float) -> tuple[float, float]:
        """A run's operations when its guides take so many rounds: a fixed part, and a part for each particle."""
        if choice.name == MEAN_FIELD:
            return sum(particle_work(Filter("bootstrap", 1), self.mean_field.layout, 0)) * LANES, 0.0
        if choice.kind == "exact":
            return EXACT_TRANSITION * self.space.work, 0.0
        return particle_work(choice, self.layout(choice), rounds)

    def runs_per_task(self, choice: Filter) -> int:
        """Few enough that workers finish together and an interrupt is heard soon."""
        return int(np.clip(TASK_WORK // self._whole_work(choice), 1, 32))

    def _whole_work(self, choice: Filter) -> float:
        fixed, each = self.work(choice, USUAL_ROUNDS)
        return fixed + choice.particles * each

    def _run(self, choice: Filter, values: np.ndarray, seeds: np.ndarray, paths: bool) -> tuple[Estimates, np.ndarray]:
        room = self._workspace(choice, paths)
        kernel: Any = (
            run_exact if choice.kind == "exact" else run_controlled if choice.kind in CONTROLLED else run_guided
        )
        outcomes = np.zeros(len(seeds), OUTCOME)
        recorded = np.zeros((len(seeds), self.steps * paths, path_width(self.layout(choice).cohorts)))
        began = time.perf_counter()
        kernel(*room, np.array(values, float, order="C"), np.array(seeds), outcomes, recorded)
        return Estimates(outcomes, time.perf_counter() - began), recorded

    def _workspace(self, choice: Filter, paths: bool) -> tuple[Any, ...]:
        """This thread's arrays, as its latest run left them."""
        if getattr(self._local, "key", None) != (choice, paths):
            self._local.key = self._local.arrays = None
            self._local.arrays, self._local.key = self._new_workspace(choice, paths), (choice, paths)
        return self._local.arrays

    def _new_workspace(self, choice: Filter, paths: bool) -> tuple[Any, ...]:
        layout = self.layout(choice)
        if choice.kind == "exact":
            return (self.space.new_recursion(layout.system, paths),)
        shape = (self.steps * paths, path_width(layout.cohorts))
        self._check_memory(choice, layout, shape)
        particles = new_particles(layout, len(self.model.parameters.names), choice.particles, shape)
        weights = new_weights(choice.particles, choice.resample_below, max(shape[0], 1))
        if choice.kind in CONTROLLED:
            return new_controlled(
                particles, self.model, choice.kind == "controlled", choice.translated, choice.swap
            ), weights
        return new_guided(particles, layout, choice.particles, choice.kind), weights

    def _check_memory(self, choice: Filter, layout: Layout, path_shape: tuple[int, int]) -> None:
        cells, edges = len(layout.system.blank), layout.system.edges
        words = len(layout.agents.words) * layout.agents.planes
        needed = 8 * choice.particles * (2 * cells + edges + words + path_shape[0] * (path_shape[1] + 1) + 6)
        needed += 8 * self.steps * (cells + edges) * 40 * (choice.kind == "guided")
        if needed > MAX_BYTES:
            raise InputError(
                f"the {choice.kind} filter with {choice.particles:,} particles would need {needed / 2**30:,.0f} GB, "
                f"and the limit is {MAX_BYTES // 2**30} GB. Use fewer particles or steps, or round the covariates."
            )
