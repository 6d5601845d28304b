"""The maximum of the likelihood: a search, climbs from several starts, a precise check, profiles and surfaces."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from headcount.engine.streams import generator
from headcount.errors import InputError, RunError
from headcount.inference.fresh_paths import surviving_runs
from headcount.inference.mle.climbing import Summit, climb_noisy, climb_smooth, points_per_round
from headcount.inference.mle.estimates import Surface, describe_maximum, draw_surface, most_correlated
from headcount.inference.mle.peaks import Footing, Peak, find_footing
from headcount.inference.mle.profiles import REPEATS, Side, add_point, begin_sides
from headcount.inference.mle.terrain import Terrain
from headcount.inference.sampler import Posterior
from headcount.inference.search import Searcher
from headcount.inference.tempering import Population
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import TASK_WORK, USUAL_ROUNDS
from headcount.likelihood.estimator import Estimator
from headcount.likelihood.tuning import MOST_PARTICLES
from headcount.parallel.executor import Executor
from headcount.phrases import suggest

STARTS, START_GAP, CHECK_REPEATS, MOST_RECLIMBS = 4, 2.0, 200, 2
WANTED_VARIANCE, MOST_GROWTH = 0.06, 16
MOST_PROFILED, DEFAULT_SURFACES = 40, 3
# From this much work, a round of a climb is enough tasks to share. Below it, a whole climb takes a few seconds at most.
SHARED_ROUND_WORK = 4 * TASK_WORK
Found = TypeVar("Found")


@dataclass(frozen=True)
class State:
    population: Population
    runs: int
    choice: Filter | None = None
    variance: float = math.nan
    # The top of each climb, and the one that was polished and checked.
    peaks: tuple[Peak, ...] = ()
    top: Peak | None = None
    footing: Footing | None = None
    sides: tuple[Side, ...] = ()
    surfaces: tuple[Surface, ...] = ()
    reclimbs: int = 0


class Mle(Searcher[State]):
    state_type = State
    # `surfaces` is "auto", "none", or pairs such as "b0:b1 b0:rho".
    defaults = {"profiles": True, "surfaces": "auto"}  # noqa: RUF012

    def start(self) -> State:
        if not self.dimension:
            raise InputError(
                f"{self.model.name}: every parameter is fixed, so there is nothing to maximise. Use loglik."
            )
        self._asked_pairs()
        population = self.begin_search()
        return State(population, population.runs)

    def step(self, state: State) -> State:
        if state.choice is None and self.searching(state.population):
            population = self.search_on(state.population)
            return replace(state, population=population, runs=population.runs)
        if state.choice is None:
            return self._choose_precise_filter(state)
        if not state.peaks:
            return self._climb_from_starts(state, state.choice)
        terrain = Terrain(self.likelihood, state.choice)
        if state.top is None or state.footing is None:
            return self._polish(state, terrain)
        if not all(side.done for side in state.sides):
            return self._extend_profiles(state, terrain, state.top)
        self.progress("Drawing likelihood surfaces", len(state.surfaces) / len(self._pairs(state.top)), "")
        rng = generator(self.settings.seed, "surface", len(state.surfaces))
        pair = self._pairs(state.top)[len(state.surfaces)]
        surface = draw_surface(terrain, state.footing.base, state.sides, pair, rng, self.executor)
        return replace(state, surfaces=(*state.surfaces, surface), runs=state.runs + surface.loglik.size)

    def finished(self, state: State) -> bool:
        if state.top is None:
            return False
        complete = all(side.done for side in state.sides) and len(state.surfaces) == len(self._pairs(state.top))
        return complete or state.runs >= (self.settings.budget or math.inf)

    def result(self, state: State) -> Posterior:
        assert state.choice is not None and state.top is not None and state.footing is not None
        terrain = Terrain(self.likelihood, state.choice)
        found = describe_maximum(
            terrain, state.top, state.footing, state.peaks, state.sides, state.surfaces, self.settings.seed
        )
        account = {
            "filter": state.choice.name,
            "particles": state.choice.particles,
            "loglik_variance": state.variance,
            "filter_runs": state.runs,
        }
        warnings = found.warnings + self.noise_warnings(state.choice, state.variance)
        if self.model.kind == "counts" and not state.choice.noiseless:
            # A run that collapses has no path. All are at the same values, so any that survives can stand in.
            values, seed = found.values[0], self.settings.seed
            seeds, lost = surviving_runs(self.likelihood, state.choice, values, seed, self.executor, self.progress)
            if len(lost) == len(seeds):
                raise RunError(self.likelihood.describe_collapse(state.choice, values[0], seeds[0]))
            found = replace(found, seeds=np.resize(np.delete(seeds, lost), (1, len(seeds))))
        return replace(found, account=account | found.account, warnings=warnings)

    def _choose_precise_filter(self, state: State) -> State:
        """A climb needs far less noise than a sampler does."""
        _, pilot, runs = self.choose_filter(state.population)
        growth = 1 if self.settings.particles else int(np.clip(round(pilot.variance / WANTED_VARIANCE), 1, MOST_GROWTH))
        choice = Filter(
            pilot.choice.name, max(min(growth * pilot.choice.particles, MOST_PARTICLES), pilot.choice.particles)
        )
        variance = pilot.variance * pilot.choice.particles / choice.particles
        return replace(state, choice=choice, variance=variance, runs=state.runs + runs)

    def _widest(self, state: State) -> np.ndarray:
        """Where the likelihood is flat, the posterior's own spread says how far it is worth looking."""
        return 2 * state.population.points.position.std(axis=0) + 1e-9

    def _climb_from_starts(self, state: State, choice: Filter) -> State:
        self.progress("Climbing", 0.0, "")
        points = state.population.points
        points = points.take(np.argsort(-points.loglik, kind="stable"))
        covariance = np.atleast_2d(np.cov(points.position.T)) + np.diag((0.02 * self._widest(state)) ** 2)
        width = np.linalg.cholesky(covariance)
        standard, rows = np.linalg.solve(width, points.position.T).T, [0]
        for row in range(len(points) // 2):
            if len(rows) < STARTS and np.linalg.norm(standard[rows] - standard[row], axis=1).min() > START_GAP:
                rows.append(row)
        starts = [Summit(points.position[row], width / 2, np.linalg.inv(covariance)) for row in rows]
        tasks = [
            (choice, start, self._widest(state), (self.settings.seed, row))
            for row, start in zip(rows, starts, strict=True)
        ]
        peaks = sorted(self._climb_each(_climb, choice, tasks), key=lambda peak: -peak.loglik)
        return replace(state, peaks=tuple(peaks), runs=state.runs + sum(peak.summit.runs + REPEATS for peak in peaks))

    def _climb_each(self, climb: Callable[..., Found], choice: Filter, tasks: Sequence[Any]) -> list[Found]:
        """A short climb is one task. A long one shares out its filter runs, so that it can be stopped between them.

        The results are the same either way.
        """
        fixed, each = self.likelihood.work(choice, USUAL_ROUNDS * (choice.kind == "guided"))
        runs = 2 * self.dimension + 1 if choice.noiseless else points_per_round(self.dimension)
        if runs * (fixed + each * choice.particles) < SHARED_ROUND_WORK:
            return self.executor.map(climb, self.likelihood, tasks)
        return [climb(self.likelihood, task, self.executor) for task in tasks]

    def _polish(self, state: State, terrain: Terrain) -> State:
        self.progress("Checking the maximum", 0.0, "")
        rng, start = generator(self.settings.seed, "polish", state.reclimbs), state.peaks[0].summit

        def height(position: np.ndarray) -> np.ndarray:
            return terrain.loglik(position, rng, self.executor)

        if terrain.choice.noiseless:
            summit = climb_smooth(height, start, terrain.box(), measure=True)
        else:
            summit = climb_noisy(height, start, terrain.box(), self._widest(state), rng, polish=True)
        top = Peak(summit, *terrain.precise(summit.position, CHECK_REPEATS, rng, self.executor))
        footing = find_footing(terrain, top, state.population.points.position, self._widest(state), rng, self.executor)
        names = list(self.model.quantities(terrain.values(summit.position[None])))
        names = names if self.options["profiles"] and len(names) <= MOST_PROFILED else []
        sides = tuple(side for name in names for side in begin_sides(terrain, name, footing.base, top.loglik))
        return replace(state, top=top, footing=footing, sides=sides, runs=state.runs + summit.runs + CHECK_REPEATS)

    def _extend_profiles(self, state: State, terrain: Terrain, top: Peak) -> State:
        assert state.footing is not None
        sides, seed = list(state.sides), self.settings.seed
        left = [number for number, side in enumerate(sides) if not side.done]
        self.progress("Profiling", 1 - len(left) / len(sides), f"{len(left)} interval ends to find")
        tasks = [(terrain.choice, sides[at], state.footing, (seed, at, state.reclimbs)) for at in left]
        runs = state.runs
        for number, side in zip(left, self._climb_each(add_point, terrain.choice, tasks), strict=True):
            runs, sides[number] = runs + side.runs - sides[number].runs, side
        best = max(sides, key=lambda side: side.logliks[-1])
        if best.logliks[-1] > top.loglik + top.margin and state.reclimbs < MOST_RECLIMBS:
            higher = Peak(replace(top.summit, position=best.positions[-1]), best.logliks[-1], top.error)
            return replace(
                state, peaks=(higher, *state.peaks), top=None, sides=(), runs=runs, reclimbs=state.reclimbs + 1
            )
        return replace(state, sides=tuple(sides), runs=runs)

    def _pairs(self, top: Peak) -> list[tuple[int, int]]:
        return (
            most_correlated(top.summit)[:DEFAULT_SURFACES]
            if self.options["surfaces"] == "auto"
            else self._asked_pairs()
        )

    def _asked_pairs(self) -> list[tuple[int, int]]:
        asked, free, pairs = str(self.options["surfaces"]), self.model.parameters.free, []
        for pair in [] if asked in ("auto", "none") else asked.split():
            one, _, other = pair.partition(":")
            if not other or one == other:
                raise InputError(f"the option surfaces: write {pair!r} as two parameters with a colon between them.")
            for name in {one, other} - set(free):
                raise InputError(f"the option surfaces: {name!r} is not a free parameter. {suggest(name, free)}")
            pairs.append((free.index(one), free.index(other)))
        return pairs


def _climb(
    likelihood: Estimator, task: tuple[Filter, Summit, np.ndarray, tuple[int, int]], executor: Executor | None = None
) -> Peak:
    choice, start, widest, (seed, number) = task
    terrain, rng = Terrain(likelihood, choice), generator(seed, "climb", number)

    def height(position: np.ndarray) -> np.ndarray:
        return terrain.loglik(position, rng, executor)

    if choice.noiseless:
        summit = climb_smooth(height, start, terrain.box(), measure=True)
    else:
        summit = climb_noisy(height, start, terrain.box(), widest, rng)
    return Peak(summit, *terrain.precise(summit.position, REPEATS, rng, executor))
