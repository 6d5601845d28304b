"""Maximum likelihood: tempering, optimisation from several starts, a precise check, and then profiles and surfaces."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from headcount.engine.streams import run_seeds
from headcount.errors import InputError, RunError
from headcount.inference.effort import run_work
from headcount.inference.fresh_paths import surviving_runs
from headcount.inference.mle.estimates import Estimates, mode_warnings
from headcount.inference.mle.objective import Key, Maximum, Objective
from headcount.inference.mle.optimisation import Optimum, points_per_round
from headcount.inference.mle.profiles import REPEATS, HalfProfile, add_point, begin_profile, profiles_group
from headcount.inference.mle.starting_points import ProfileStart, find_profile_start, largest_sd, separate_starts
from headcount.inference.mle.surfaces import Surface, draw_surface, most_correlated, read_pairs, surfaces_group
from headcount.inference.sampler import Posterior
from headcount.inference.search import TemperedSampler, TemperedState
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import TASK_WORK
from headcount.likelihood.estimator import Estimator
from headcount.parallel.executor import Executor

# So many runs give the maximum's log a Monte Carlo error of about sqrt(WANTED_VARIANCE / 200), under 0.02.
CHECK_REPEATS = 200
# An optimiser needs far less noise than a sampler. Judgements: the sd is then an eighth of the fall of 1.92 that ends
# an interval, unless that takes too many times the pilots' particles.
WANTED_VARIANCE, MOST_GROWTH = 0.06, 16
# Judgements that bound the time: how often a profile's higher point may become the maximum, and how much is drawn.
MOST_REOPTIMISATIONS, MOST_PROFILED, DEFAULT_SURFACES, PATHS = 2, 40, 3, 400
# From this much work, a round of an optimiser is enough tasks to share. Below it, all its rounds take a few seconds.
SHARED_ROUND_WORK = 4 * TASK_WORK
Found = TypeVar("Found")


@dataclass(frozen=True)
class MleState(TemperedState):
    # The maximum from each start, the highest first; and the one that was polished and checked.
    maxima: tuple[Maximum, ...] = ()
    best: Maximum | None = None
    profile_start: ProfileStart | None = None
    profiles: tuple[HalfProfile, ...] = ()
    surfaces: tuple[Surface, ...] = ()
    reoptimisations: int = 0

    @property
    def profiled(self) -> bool:
        return all(half.done for half in self.profiles)


class Mle(TemperedSampler[MleState]):
    state_type = MleState
    # `surfaces` is "auto", "none", or pairs such as "b0:b1 b0:rho".
    defaults = {"profiles": True, "surfaces": "auto"}  # noqa: RUF012

    def start(self) -> MleState:
        if not self.dimension:
            raise InputError(
                f"{self.model.name}: every parameter is fixed, so there is nothing to maximise. Use loglik."
            )
        read_pairs(self.options["surfaces"], self.model.parameters.free)
        return super().start()

    def choose_filter(self, state: MleState) -> MleState:
        state = super().choose_filter(state)
        growth = 1 if self.settings.particles else min(round(state.pilot_variance / WANTED_VARIANCE), MOST_GROWTH)
        return state.with_more_particles(growth)

    def advance(self, state: MleState) -> MleState:
        if not state.maxima:
            return self._optimise(state)
        if state.best is None or state.profile_start is None:
            return self._polish(state)
        if not state.profiled:
            return self._extend_profiles(state, state.best, state.profile_start)
        done, pairs = len(state.surfaces), self._pairs(state.best)
        self.progress("Drawing likelihood surfaces", done / len(pairs), "")
        objective = Objective(self.likelihood, state.choice, (self.settings.seed, "surface", done), self.executor)
        surface = draw_surface(objective, state.profile_start.centre, state.profiles, pairs[done])
        return replace(state, surfaces=(*state.surfaces, surface), runs=state.runs + surface.loglik.size)

    def finished(self, state: MleState) -> bool:
        if state.best is None:
            return False
        complete = state.profiled and len(state.surfaces) == len(self._pairs(state.best))
        return complete or state.runs >= (self.settings.budget or math.inf)

    def _optimise(self, state: MleState) -> MleState:
        self.progress("Climbing", 0.0, "")
        points, seed = state.tempered.points, self.settings.seed
        starts = separate_starts(points).items()
        tasks = [(state.choice, (seed, "climb", row), start, largest_sd(points)) for row, start in starts]
        maxima = sorted(self._each(_maximise, state, tasks), key=lambda found: -found.loglik)
        runs = sum(found.optimum.runs + REPEATS for found in maxima)
        return replace(state, maxima=tuple(maxima), runs=state.runs + runs)

    def _each(self, optimise: Callable[..., Found], state: MleState, tasks: Sequence[Any]) -> list[Found]:
        """A short optimisation is one task. A long one shares out its filter runs, and can be stopped between them.

        The results are the same either way.
        """
        runs = 2 * self.dimension + 1 if state.choice.noiseless else points_per_round(self.dimension)
        if runs * run_work(self.likelihood, state.choice) < SHARED_ROUND_WORK:
            return self.executor.map(optimise, self.likelihood, tasks)
        return [optimise(self.likelihood, task, self.executor) for task in tasks]

    def _polish(self, state: MleState) -> MleState:
        self.progress("Checking the maximum", 0.0, "")
        key, points = (self.settings.seed, "polish", state.reoptimisations), state.tempered.points
        objective = Objective(self.likelihood, state.choice, key, self.executor)
        best = objective.maximise(state.maxima[0].optimum, largest_sd(points), CHECK_REPEATS, polish=True)
        start, names = find_profile_start(objective, best, points), list(objective.quantities(best.position[None]))
        names = names if self.options["profiles"] and len(names) <= MOST_PROFILED else []
        profiles = tuple(half for name in names for half in begin_profile(objective, name, start.centre, best.loglik))
        runs = state.runs + best.optimum.runs + CHECK_REPEATS
        return replace(state, best=best, profile_start=start, profiles=profiles, runs=runs)

    def _extend_profiles(self, state: MleState, best: Maximum, start: ProfileStart) -> MleState:
        halves, runs, again = list(state.profiles), state.runs, state.reoptimisations
        left = [number for number, half in enumerate(halves) if not half.done]
        self.progress("Profiling", 1 - len(left) / len(halves), f"{len(left)} interval ends to find")
        tasks = [(state.choice, (self.settings.seed, at, again), halves[at], start) for at in left]
        for number, half in zip(left, self._each(add_point, state, tasks), strict=True):
            runs, halves[number] = runs + half.runs - halves[number].runs, half
        top = max(halves, key=lambda half: half.logliks[-1])
        if top.logliks[-1] > best.loglik + best.margin and again < MOST_REOPTIMISATIONS:
            higher = Maximum(replace(best.optimum, position=top.positions[-1]), top.logliks[-1], best.error)
            state, halves = replace(state, maxima=(higher, *state.maxima), best=None, reoptimisations=again + 1), []
        return replace(state, profiles=tuple(halves), runs=runs)

    def _pairs(self, best: Maximum) -> list[tuple[int, int]]:
        if self.options["surfaces"] == "auto":
            return most_correlated(best.optimum)[:DEFAULT_SURFACES]
        return read_pairs(self.options["surfaces"], self.model.parameters.free)

    def result(self, state: MleState) -> Posterior:
        assert state.best is not None and state.profile_start is not None
        best, choice = state.best, state.choice
        objective = Objective(self.likelihood, choice, (self.settings.seed, "maximum"))
        estimates = Estimates(objective, best, state.profile_start.boundary != 0, state.profiles)
        higher = any(max(half.logliks) > best.loglik + best.margin for half in state.profiles)
        converged = best.optimum.converged and not higher and state.profiled
        warnings = estimates.warnings() + mode_warnings(objective, best, state.maxima)
        if not converged:
            warnings.insert(0, (
                "The search for the maximum or its intervals has not converged, so do not rely on these figures. Use "
                f"{'' if choice.noiseless else 'more particles or '}a larger --budget, or fit a posterior."
            ))  # fmt: skip
        if best.noisy:
            warnings.append("The runs at the maximum are so noisy that its log likelihood has no standard error.")
        values = objective.values(best.position[None]).repeat(PATHS, axis=0)
        outcomes = self.likelihood.estimate(choice, values[:8], run_seeds(objective.rng, 8)).outcomes
        warnings += self.likelihood.describe_outcomes(choice, outcomes) + self.noise_warnings(state)
        account = self.account(state) | {"loglik_variance": state.pilot_variance, "starts": len(state.maxima)}
        return Posterior(
            values[None], converged, warnings, account, [_explanation(state, best)], summary=estimates.summary(),
            choice=choice, seeds=self._path_seeds(objective, values)[None],
            groups=profiles_group(objective, state.profiles) | surfaces_group(state.surfaces),
        )  # fmt: skip

    def _path_seeds(self, objective: Objective, values: np.ndarray) -> np.ndarray:
        """A run that collapses has no path. All are at the same values, so any that survives can stand in."""
        choice = objective.choice
        if self.model.kind != "counts" or choice.noiseless:
            return run_seeds(objective.rng, len(values))
        seeds, lost = surviving_runs(self.likelihood, choice, values, self.settings.seed, self.executor, self.progress)
        if len(lost) == len(seeds):
            raise RunError(self.likelihood.describe_collapse(choice, values[0], seeds[0]))
        return np.resize(np.delete(seeds, lost), len(seeds))


def _explanation(state: MleState, best: Maximum) -> str:
    check = f", with a Monte Carlo error of {best.error:.2g} in fresh runs at that point" if best.error else ""
    check = ", though fresh runs there were too noisy for a Monte Carlo error" if best.noisy else check
    how = "profile likelihood intervals" if state.profiles else "1.96 standard errors each way, on an unbounded scale"
    return (
        f"The likelihood was climbed from {len(state.maxima)} of the best points that a search found. Its log is "
        f"{best.loglik:.4f} at the top{check}. Standard errors come from its curvature there, and the intervals are "
        f"{how}. Of the priors, only their ranges were used. Hidden states are those at the estimates, so their "
        f"bands leave out the estimates' own uncertainty. {state.choice.description}"
    )


def _maximise(
    likelihood: Estimator, task: tuple[Filter, Key, Optimum, np.ndarray], executor: Executor | None = None
) -> Maximum:
    choice, key, start, largest = task
    return Objective(likelihood, choice, key, executor).maximise(start, largest, REPEATS)
