"""From the prior to the posterior: a population of points, with the likelihood raised to a growing power.

This finds starting points with no help from the user, and keeps separate modes in proportion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from headcount.engine.streams import generator, run_seeds
from headcount.errors import RunError
from headcount.inference.mixture import Mixture, fit_mixture
from headcount.inference.target import Points, Target
from headcount.inference.weights import effective_size, resample
from headcount.likelihood.advice import wider_observation
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator, estimate_many
from headcount.likelihood.tuning import MOST_PARTICLES
from headcount.parallel.executor import Executor

# Each rise in power leaves this share of the points effective, and moves go on until this share has moved.
KEPT_SHARE, MOVED_SHARE, MOST_SWEEPS = 0.4, 0.5, 8
FIRST_TRIES = 4
BROAD_POWER = 0.3
NOISE_CHECKS, NOISE_LIMIT = 12, 2.0
# Other filters are tried at this many points. One is ahead at a point if its log likelihood is higher by this much,
# which by Markov's inequality it is of the truth less than once in 20,000 runs.
RIVAL_CHECKS, RIVAL_LEAD = 8, 10.0
# With fewer of the first points alive than this share, the filter is at fault rather than the prior.
STARVING = 0.02


@dataclass(frozen=True)
class Population:
    """Equally weighted points for prior x likelihood ** power."""

    points: Points
    choice: Filter
    power: float = 0.0
    stage: int = 0
    runs: int = 0
    step_scale: float = 1.0
    # A fit to the population at a low power, which still covers minor modes and long ridges.
    broad: Mixture | None = None
    tried: tuple[np.ndarray, ...] = ()
    # Where the search began, if not at the prior.
    origin: Mixture | None = None
    # The filters with which earlier searches were given up.
    failed: tuple[str, ...] = ()

    def target(self, likelihood: Estimator) -> Target:
        return Target(likelihood, self.choice, self.origin)


def draw_population(
    likelihood: Estimator,
    choice: Filter,
    size: int,
    seed: int,
    executor: Executor,
    origin: Mixture | None,
    *,
    may_grow: bool,
    rivals: Sequence[Filter] = (),
) -> Population:
    """Draw from the prior, or the origin, until enough points can explain the data at all.

    Where hardly any can, the rivals are tried at the same points, and the filter that leaves the most alive is kept.
    """
    parameters, runs = likelihood.model.parameters, 0
    found: list[Points] = []
    for attempt in range(FIRST_TRIES):
        rng = generator(seed, "prior", attempt)
        if attempt and may_grow and sum(map(len, found)) < STARVING * attempt * size:
            choice, *rivals = (_with_more_particles(each, 4) for each in (choice, *rivals))
        position = parameters.unconstrain(parameters.draw(rng, size)) if origin is None else origin.draw(rng, size)
        points, outcomes = Target(likelihood, choice, origin).evaluate(position, rng, executor)
        runs += size
        for rival in list(rivals):
            if _alive(points) + sum(map(len, found)) >= STARVING * (attempt + 1) * size:
                break
            other, ends = Target(likelihood, rival, origin).evaluate(position, rng, executor)
            runs += size
            if _alive(other) > _alive(points):
                rivals = [choice if each == rival else each for each in rivals]
                choice, points, outcomes, found = rival, other, ends, []
        found.append(points.take(np.isfinite(points.loglik)))
        if sum(map(len, found)) >= size // 4:
            break
    alive = Points.join(found)
    if not len(alive):
        raise RunError(
            f"{likelihood.model.name}: the filter collapsed for all {FIRST_TRIES * size:,} parameter values drawn from "
            f"the prior. {_explain_failure(likelihood, choice, points, outcomes, seed, executor)}"
        )
    return Population(alive.take(np.arange(size) % len(alive)), choice, runs=runs, origin=origin)


def _alive(points: Points) -> int:
    return int(np.isfinite(points.loglik).sum())


def _with_more_particles(choice: Filter, factor: int) -> Filter:
    return choice if choice.noiseless else Filter(choice.name, min(factor * choice.particles, MOST_PARTICLES))


def find_higher_filter(
    likelihood: Estimator, population: Population, rivals: Sequence[Filter], seed: int, executor: Executor
) -> tuple[Filter | None, int]:
    """A rival that shows the population's filter to have failed, if there is one, and the runs spent.

    Far out in the prior every filter is low, so only the better half of the points have a say.
    """
    rng = generator(seed, "rivals", population.stage)
    sample = population.points.take(rng.permutation(len(population.points))[:RIVAL_CHECKS])
    best, most = None, 0.0
    for rival in rivals:
        theirs = Target(likelihood, rival, population.origin).evaluate(sample.position, rng, executor)[0].loglik
        better_half = np.argsort(-np.maximum(theirs, sample.loglik))[: len(sample) // 2]
        lead = float(np.median((theirs - sample.loglik)[better_half]))
        if lead > max(most, RIVAL_LEAD):
            best, most = rival, lead
    return best, len(rivals) * len(sample)


def _explain_failure(
    likelihood: Estimator, choice: Filter, points: Points, outcomes: np.ndarray, seed: int, executor: Executor
) -> str:
    """From the values at which a run got furthest."""
    if not len(outcomes):
        return "None had a finite prior density: check the priors' arguments."
    model, rng = likelihood.model, generator(seed, "failure")
    values = points.values[np.isfinite(model.parameters.constrain(points.position)[1])]
    if not choice.noiseless and choice.name != "bootstrap" and "bootstrap" in likelihood.candidates:
        # A filter that looks ahead may collapse at once whatever the values, and so says nothing of which are good.
        plain = Filter("bootstrap", choice.particles)
        others = estimate_many(likelihood, plain, values, run_seeds(rng, len(values)), executor).outcomes
        if np.isfinite(others["loglik"]).any():
            return "The bootstrap filter gets through at some of them. Use --filter bootstrap."
        outcomes = max(outcomes, others, key=lambda found: found["collapse"].max())
    furthest, seeds = values[outcomes["collapse"].argmax()], run_seeds(rng, 8)
    again = likelihood.estimate(choice, np.tile(furthest, (len(seeds), 1)), seeds).outcomes["collapse"]
    detail = likelihood.describe_collapse(choice, furthest, seeds[again.argmax()]) if again.max() >= 0 else ""
    parts = detail, "Check the data, and that the model can reach them.", wider_observation(model)
    return " ".join(filter(None, parts))


def raise_power(
    likelihood: Estimator, population: Population, seed: int, executor: Executor, *, may_grow: bool
) -> Population:
    rng, points = generator(seed, "tempering", population.stage), population.points
    rise = _largest_rise(points.loglik, 1.0 - population.power)
    power = 1.0 if rise == 1.0 - population.power else population.power + rise
    if population.power <= BROAD_POWER:
        population = replace(population, broad=fit_mixture(points.position, rng))
    points = points.take(resample(np.exp(rise * (points.loglik - points.loglik.max())), len(points), rng))
    population = replace(population, points=points, power=power, stage=population.stage + 1)
    if may_grow:
        population = _quieten(likelihood, population, rng, executor)
    return move_population(likelihood, population, rng, executor)


def _largest_rise(loglik: np.ndarray, most: float) -> float:
    rise = most
    while effective_size(rise * loglik) < KEPT_SHARE * len(loglik):
        rise *= 0.9
    return rise


def _quieten(likelihood: Estimator, population: Population, rng: np.random.Generator, executor: Executor) -> Population:
    """Double the particles when the likelihood's noise, at this power, would freeze the points."""
    choice, sample = (
        population.choice,
        population.points.take(rng.integers(len(population.points), size=NOISE_CHECKS)),
    )
    again, _ = population.target(likelihood).evaluate(sample.position, rng, executor)
    if np.median(population.power * np.abs(sample.loglik - again.loglik)) > NOISE_LIMIT:
        choice = _with_more_particles(choice, 2)
    return replace(population, choice=choice, runs=population.runs + NOISE_CHECKS)


def move_population(
    likelihood: Estimator, population: Population, rng: np.random.Generator, executor: Executor
) -> Population:
    """Metropolis-Hastings sweeps: fresh draws from a fitted mixture while they do well, else a random walk."""
    target, points, power = population.target(likelihood), population.points, population.power
    size, dimension = points.position.shape
    moved, scale, walk, sweeps = np.zeros(size, bool), population.step_scale, False, 0
    tried = population.tried
    while sweeps < MOST_SWEEPS and moved.mean() < MOVED_SHARE:
        mixture = fit_mixture(points.position, rng)
        if walk:
            position = points.position + mixture.steps(rng, size, scale / max(dimension, 1) ** 0.5)
        else:
            position = mixture.draw(rng, size)
        proposed, _ = target.evaluate(position, rng, executor)
        log_ratio = proposed.log_target(power) - points.log_target(power)
        if not walk:
            log_proposal = mixture.log_density(position)
            log_ratio += mixture.log_density(points.position) - log_proposal
            tried += (proposed.as_tried(log_proposal),) if power > BROAD_POWER / 3 else ()
        accepted = -rng.exponential(size=size) < log_ratio
        points = Points.join([points, proposed]).take(np.arange(size) + size * accepted)
        moved, sweeps = moved | accepted, sweeps + 1
        if walk:
            scale = float(np.clip(scale * np.exp(2 * (accepted.mean() - 0.25)), 0.05, 3.0))
        walk = walk or accepted.mean() < 0.15
    return replace(population, points=points, runs=population.runs + sweeps * size, step_scale=scale, tried=tried)
