"""Choosing a filter and its number of particles from seeded pilot runs. No clock is read.

Every filter is unbiased, so none lies far above the truth. One that lies far below another has therefore failed,
however small its spread. Levels are compared first, and costs only among the filters that agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from headcount.engine.compiler.vectors import LANES
from headcount.engine.streams import generator, run_seeds
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimates, Estimator, estimate_many, estimate_warm
from headcount.likelihood.levels import level, lower_bound
from headcount.parallel.executor import Executor

# All are judgements, which trade the pilots' time against the chance of a poor choice. `benchmarks/outbreaks.py` checks
# the choices that they lead to.
FEWEST_PARTICLES, MOST_PARTICLES, MOST_PILOT_PARTICLES = 32, 32_768, 512
PILOT_POINTS, PILOT_REPEATS, PILOT_ROUNDS, POINT_REPEATS = 12, 8, 4, 24
# A variance above this says little about what more particles would give. A collapse counts as this much.
WILD_VARIANCE = 4.0
# The bootstrap filter copes worst with points that the pilot did not see, so it must win clearly.
BOOTSTRAP_MARGIN = 1.5
# A level may be this far below the truth beyond its three standard errors, which a few runs know only roughly.
LEVEL_SLACK = 0.5


@dataclass(frozen=True, eq=False)
class Pilot:
    """A filter, its log likelihood's variance, its work (fixed, and for each particle), and `logs[point, repeat]`."""

    choice: Filter
    variance: float
    fixed_work: float
    particle_work: float
    logs: np.ndarray

    @property
    def runs(self) -> int:
        return self.logs.size

    @property
    def collapsed(self) -> bool:
        return bool(np.isinf(self.logs).any())

    @property
    def wild(self) -> bool:
        return self.variance > WILD_VARIANCE / 2

    @cached_property
    def floor(self) -> np.ndarray:
        """At each point, the least that the log likelihood can be."""
        return self.logs[:, 0] if self.choice.noiseless else lower_bound(self.logs)

    @cached_property
    def ceiling(self) -> np.ndarray:
        """The most that it can be, if this filter works. The log of a noisy estimate is low by half its variance."""
        variance = np.maximum(_variances(self.choice, self.logs), self.variance)
        return level(self.logs) + variance / 2 + 3 * np.sqrt(variance / self.logs.shape[1]) + LEVEL_SLACK

    @property
    def work(self) -> float:
        return self.fixed_work + self.choice.particles * self.particle_work

    @property
    def cost(self) -> float:
        """The work for each effective draw of a pseudo-marginal chain, up to a constant."""
        return self.work * math.exp(self.variance)

    @property
    def best_particles(self) -> int:
        """Minimises `cost`, given that variance falls as one over the particles."""
        if not self.particle_work:
            return 1
        noise, overhead = self.variance * self.choice.particles, self.fixed_work / self.particle_work
        best = noise / 2 + math.sqrt(noise * noise / 4 + noise * overhead)
        if self.wild:
            best = 4 * self.choice.particles
        return min(max(math.ceil(best / LANES) * LANES, FEWEST_PARTICLES), MOST_PARTICLES)


def run_pilot(
    likelihood: Estimator, choice: Filter, values: np.ndarray, seed: int, executor: Executor, repeats: int
) -> Pilot:
    if choice.noiseless:
        choice, repeats = Filter(choice.name, 1), 1
    seeds = run_seeds(generator(seed, "pilot", choice.name, choice.particles), len(values) * repeats)
    outcomes = estimate_many(likelihood, choice, np.repeat(values, repeats, axis=0), seeds, executor).outcomes
    return as_pilot(likelihood, choice, outcomes.reshape(len(values), repeats))


def as_pilot(likelihood: Estimator, choice: Filter, outcomes: np.ndarray) -> Pilot:
    """From runs laid out as [point, repeat]."""
    logs = outcomes["loglik"]
    variances = _variances(choice, logs)
    # More particles do little for the odd point where the filter fails, so it must not set the number.
    variance = np.minimum(variances, 4 * np.median(variances)).mean()
    return Pilot(choice, float(variance), *likelihood.work(choice, outcomes["rounds"].mean()), logs)


def _variances(choice: Filter, logs: np.ndarray) -> np.ndarray:
    if logs.shape[1] == 1:
        return np.full(len(logs), 0.0 if choice.noiseless else WILD_VARIANCE)
    with np.errstate(invalid="ignore"):
        return np.fmin(logs.var(axis=1, ddof=1), WILD_VARIANCE)


def points_failed(pilot: Pilot, rivals: Iterable[Pilot]) -> int:
    """At how many points its estimates lie below what a rival's prove the likelihood to be."""
    proven = np.max([np.full(len(pilot.logs), -np.inf), *(rival.floor for rival in rivals)], axis=0)
    return int(np.sum(pilot.ceiling < proven))


def ranked(pilots: Sequence[Pilot], cost: Callable[[Pilot], float]) -> list[Pilot]:
    """The best first: by level, then by collapses, and only then by cost. All were run at the same points."""

    def rank(pilot: Pilot) -> tuple[float, ...]:
        steady = [other for other in pilots if not other.collapsed]
        outlasted = pilot.collapsed and any(other.choice.particles <= pilot.choice.particles for other in steady)
        # A wild variance is only a lower bound, and gives no cost. The higher estimates are the less biased.
        dead = np.isinf(pilot.floor)
        handicap = BOOTSTRAP_MARGIN if pilot.choice.name == "bootstrap" else 1.0
        merit = (dead.sum(), -pilot.floor[~dead].sum()) if pilot.wild else (0, handicap * cost(pilot))
        return points_failed(pilot, pilots), outlasted, pilot.wild, *merit

    return sorted(pilots, key=rank)


def tune(
    likelihood: Estimator,
    names: Sequence[str],
    particles: int | None,
    values: np.ndarray,
    seed: int,
    executor: Executor,
) -> tuple[Pilot, int]:
    """The best of these filters for a fit near these parameter values, and the runs spent on finding it."""
    values, cost = values[:: max(len(values) // PILOT_POINTS, 1)][:PILOT_POINTS], attrgetter("cost")

    def run(name: str, size: int) -> Pilot:
        return run_pilot(likelihood, Filter(name, size), values, seed, executor, PILOT_REPEATS)

    pilots = {name: run(name, particles or 2 * FEWEST_PARTICLES) for name in names}
    runs, done = sum(pilot.runs for pilot in pilots.values()), list[Pilot]()
    for pilot in ranked(list(pilots.values()), cost):
        for rounds_left in range(0 if particles else PILOT_ROUNDS - 1, 0, -1):
            if not _worth_resizing(pilot, done, rounds_left):
                break
            pilot = run(pilot.choice.name, pilot.best_particles)
            runs += pilot.runs
        done.append(pilot)
    return ranked(done, cost)[0], runs


def _worth_resizing(pilot: Pilot, rivals: Sequence[Pilot], rounds_left: int) -> bool:
    """Whether another number of particles would suit it much better, and could make it the best."""
    if 0.75 < pilot.best_particles / pilot.choice.particles < 1.4:
        return False
    for rival in rivals:
        # A noisy filter is low by half its variance, and each round divides that by 4 at best.
        seen = np.isfinite(pilot.floor)
        gaps = rival.floor[seen] - level(pilot.logs[seen])
        hopeless = np.sum(gaps > WILD_VARIANCE * 4**rounds_left) > len(seen) / 2
        dearer = pilot.best_particles * pilot.particle_work > rival.cost
        if (hopeless or (dearer and rival.collapsed <= pilot.collapsed)) and not points_failed(rival, [pilot]):
            return False
    return True


def estimate_by_best(
    likelihood: Estimator, particles: int, values: np.ndarray, seeds: np.ndarray, seed: int, executor: Executor
) -> tuple[Filter, Estimates]:
    """Repeated runs at one point, which every row of `values` holds, by the filter that pilots there favour.

    If those runs collapse, or lie far below another filter's pilots, the other filters have their turn.
    """
    names = ["exact"] if "exact" in likelihood.candidates else likelihood.candidates
    pilots: list[Pilot] = []

    def cost(pilot: Pilot) -> float:
        return pilot.variance * pilot.work

    if len(names) > 1:
        trials = [Filter(name, min(particles, MOST_PILOT_PARTICLES)) for name in names]
        pilots = [run_pilot(likelihood, trial, values[:1], seed, executor, POINT_REPEATS) for trial in trials]
        names = [pilot.choice.name for pilot in ranked(pilots, cost)]
    found: dict[Filter, Estimates] = {}
    finals: list[Pilot] = []
    for choice in (Filter(name, particles) for name in names):
        found[choice] = estimate_warm(likelihood, choice, values, seeds, executor)
        finals = ranked([*finals, as_pilot(likelihood, choice, found[choice].outcomes[None])], cost)
        rivals = [pilot for pilot in pilots if pilot.choice.name != finals[0].choice.name]
        if not finals[0].collapsed and not points_failed(finals[0], rivals):
            break
    return finals[0].choice, found[finals[0].choice]
