"""Choosing a filter and its number of particles from seeded pilot runs. No clock is read."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from headcount.engine.compiler.vectors import LANES
from headcount.engine.streams import generator, run_seeds
from headcount.filters.choice import Filter
from headcount.filters.estimator import Estimator, estimate_many
from headcount.parallel.executor import Executor

FEWEST_PARTICLES, MOST_PARTICLES, MOST_PILOT_PARTICLES = 32, 32_768, 512
PILOT_POINTS, PILOT_REPEATS, PILOT_ROUNDS = 12, 8, 4
# A variance above this says little about what more particles would give. A collapse counts as this much.
WILD_VARIANCE = 4.0
# The bootstrap filter copes worst with points that the pilot did not see, so it must win clearly.
BOOTSTRAP_MARGIN = 1.5


@dataclass(frozen=True)
class Pilot:
    """A filter, the variance of its log likelihood, and its work: fixed, and for each particle."""

    choice: Filter
    variance: float
    fixed_work: float
    particle_work: float
    runs: int

    @property
    def work(self) -> float:
        return self.fixed_work + self.choice.particles * self.particle_work

    @property
    def cost(self) -> float:
        """The work for each effective draw of a pseudo-marginal chain, up to a constant."""
        return self.work * math.exp(self.variance)

    @property
    def handicapped_cost(self) -> float:
        return self.cost * _handicap(self)

    @property
    def best_particles(self) -> int:
        """Minimises `cost`, given that variance falls as one over the particles."""
        if not self.particle_work:
            return 1
        noise, overhead = self.variance * self.choice.particles, self.fixed_work / self.particle_work
        best = noise / 2 + math.sqrt(noise * noise / 4 + noise * overhead)
        if self.variance > WILD_VARIANCE / 2:
            best = 4 * self.choice.particles
        return min(max(math.ceil(best / LANES) * LANES, FEWEST_PARTICLES), MOST_PARTICLES)


def run_pilot(
    likelihood: Estimator, choice: Filter, values: np.ndarray, seed: int, executor: Executor, repeats: int
) -> Pilot:
    if choice.noiseless:
        return Pilot(Filter(choice.name, 1), 0.0, *likelihood.work(choice, 0), 0)
    seeds = run_seeds(generator(seed, "pilot", choice.name, choice.particles), len(values) * repeats)
    outcomes = estimate_many(likelihood, choice, np.repeat(values, repeats, axis=0), seeds, executor).outcomes
    with np.errstate(invalid="ignore"):
        variances = np.fmin(outcomes["loglik"].reshape(len(values), repeats).var(axis=1, ddof=1), WILD_VARIANCE)
    # More particles do little for the odd point where the filter fails, so it must not set the number.
    variance = np.minimum(variances, 4 * np.median(variances)).mean()
    return Pilot(choice, float(variance), *likelihood.work(choice, outcomes["rounds"].mean()), len(seeds))


def tune(
    likelihood: Estimator, name: str, particles: int | None, values: np.ndarray, seed: int, executor: Executor
) -> tuple[Pilot, int]:
    """The filter with the least cost at these parameter values, and the runs spent on finding it."""
    values = values[:: max(len(values) // PILOT_POINTS, 1)][:PILOT_POINTS]
    best, runs = None, 0
    for candidate in likelihood.candidates if name == "auto" else [name]:
        choice = Filter(candidate, particles or 2 * FEWEST_PARTICLES)
        for _ in range(PILOT_ROUNDS):
            pilot = run_pilot(likelihood, choice, values, seed, executor, PILOT_REPEATS)
            runs += pilot.runs
            choice = Filter(candidate, particles or pilot.best_particles) if pilot.runs else pilot.choice
            settled = 0.75 < choice.particles / pilot.choice.particles < 1.4
            if settled or (best is not None and choice.particles * pilot.particle_work > best.cost):
                break
        if best is None or pilot.handicapped_cost < best.handicapped_cost:
            best = pilot
    assert best is not None
    return best, runs


def choose_filter(likelihood: Estimator, particles: int, values: np.ndarray, seed: int, executor: Executor) -> str:
    """The filter with the least variance times work at one parameter value."""
    pilots = [
        run_pilot(likelihood, Filter(name, min(particles, MOST_PILOT_PARTICLES)), values, seed, executor, 24)
        for name in likelihood.candidates
    ]
    costs = [pilot.variance * pilot.work * _handicap(pilot) for pilot in pilots]
    return pilots[int(np.argmin(costs))].choice.name


def _handicap(pilot: Pilot) -> float:
    """A wild variance is only a lower bound, so it loses to any that is not."""
    margin = 1.0 if pilot.choice.name != "bootstrap" else BOOTSTRAP_MARGIN
    return margin * (1e100 / pilot.work if pilot.variance > WILD_VARIANCE / 2 else 1.0)
