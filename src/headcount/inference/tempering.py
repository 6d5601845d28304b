"""From the prior to the posterior, by density-tempered SMC (Del Moral, Doucet and Jasra, 2006; Duan and Fulop, 2015).

    pi_t(z, u) is proportional to p(z) L(z; u) ** power_t,    0 = power_0 < power_1 < ... = 1

A stage takes n equally weighted parameter particles, at positions [n, free parameter], from pi_t to pi_{t+1}:

1. Reweight by w = L ** (power_{t+1} - power_t), for the largest rise with (sum w)^2 / sum w^2 >= KEPT_SHARE n.
2. Resample systematically.
3. Move by Metropolis-Hastings sweeps that leave pi_{t+1} invariant.

This finds starting points with no help from the user, and keeps separate modes in proportion. The points are never
reported as draws, so the constants here change a fit's cost and the modes that it finds, and not its target.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from headcount.engine.streams import generator, run_seeds
from headcount.errors import RunError
from headcount.inference.effort import more_particles
from headcount.inference.mixture import Mixture, fit_mixture
from headcount.inference.target import Points, Target
from headcount.inference.weights import effective_size
from headcount.likelihood.advice import wider_observation
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator
from headcount.likelihood.particle.resampling import resample
from headcount.parallel.executor import Executor

# Each rise in power leaves this share of the points effective, and moves go on until this share has moved.
# Judgements: higher values lose fewer modes, and take more runs.
KEPT_SHARE, MOVED_SHARE, MOST_SWEEPS = 0.4, 0.5, 8
# The defensive mixture is fitted up to this power. A judgement: a lower one covers more, and wastes more draws.
DEFENSIVE_POWER = 0.3
# The filter's particles double if the median gap between two tempered log estimates at a point is over the limit.
# A judgement: such a gap lets a move pass about once in e^2 tries, and a lower limit makes the early stages dearer.
NOISE_CHECKS, NOISE_LIMIT = 12, 2.0
# With fewer of the first points alive than this share, the filter is at fault rather than the prior. Judgements, which
# trade the runs spent on a hopeless model against giving up on a vague prior.
STARVING, FIRST_TRIES = 0.02, 4


@dataclass(frozen=True)
class ParameterParticles:
    """Equally weighted points for prior x likelihood ** power."""

    points: Points
    choice: Filter
    power: float = 0.0
    stage: int = 0
    runs: int = 0
    step_scale: float = 1.0
    # A fit to the points at a low power, which still covers minor modes and long ridges (Hesterberg, 1995).
    defensive: Mixture | None = None
    # The independent proposals so far, as `Points.importance_rows`.
    proposed: tuple[np.ndarray, ...] = ()
    # The distribution at power 0, if it is not the prior.
    reference: Mixture | None = None
    # The filters with which earlier searches were given up.
    failed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Tempering:
    """With `may_grow`, a filter that is too noisy is given more particles."""

    likelihood: Estimator
    seed: int
    executor: Executor

    def target(self, choice: Filter, reference: Mixture | None) -> Target:
        return Target(self.likelihood, choice, self.executor, reference)

    def draw(
        self, choice: Filter, size: int, reference: Mixture | None, *, may_grow: bool, rivals: Sequence[Filter] = ()
    ) -> ParameterParticles:
        """Draw from the prior, or the reference, until enough points can explain the data at all.

        Where hardly any can, the rivals are tried at the same points, and the filter that leaves most alive is kept.
        """
        parameters, runs, found = self.likelihood.model.parameters, 0, list[Points]()
        for attempt in range(FIRST_TRIES):
            rng = generator(self.seed, "prior", attempt)
            if attempt and may_grow and sum(map(len, found)) < STARVING * attempt * size:
                choice, *rivals = (more_particles(each, 4) for each in (choice, *rivals))
            position = reference.draw(rng, size) if reference else parameters.unconstrain(parameters.draw(rng, size))
            points, outcomes = self.target(choice, reference).evaluate(position, rng)
            runs += size
            for rival in list(rivals):
                if _alive(points) + sum(map(len, found)) >= STARVING * (attempt + 1) * size:
                    break
                other, ends = self.target(rival, reference).evaluate(position, rng)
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
                f"{self.likelihood.model.name}: the filter collapsed for all {FIRST_TRIES * size:,} parameter values "
                f"drawn from the prior. {self._explain_failure(choice, points, outcomes)}"
            )
        return ParameterParticles(alive.take(np.arange(size) % len(alive)), choice, runs=runs, reference=reference)

    def stage(self, tempered: ParameterParticles, *, may_grow: bool) -> ParameterParticles:
        rng, points = generator(self.seed, "tempering", tempered.stage), tempered.points
        rise = 1.0 - tempered.power
        while effective_size(rise * points.loglik) < KEPT_SHARE * len(points):
            rise *= 0.9
        power = 1.0 if rise == 1.0 - tempered.power else tempered.power + rise
        if tempered.power <= DEFENSIVE_POWER:
            tempered = replace(tempered, defensive=fit_mixture(points.position, rng))
        points = points.take(resample(np.exp(rise * (points.loglik - points.loglik.max())), len(points), rng))
        tempered = replace(tempered, points=points, power=power, stage=tempered.stage + 1)
        return self.move(self._limit_noise(tempered, rng) if may_grow else tempered, rng)

    def to_posterior(self, choice: Filter, size: int, reference: Mixture | None) -> ParameterParticles:
        """Every stage at once, for a likelihood so cheap and exact that it needs no budget and no checkpoints."""
        tempered = self.draw(choice, size, reference, may_grow=False)
        while tempered.power < 1:
            tempered = self.stage(tempered, may_grow=False)
        return tempered

    def move(self, tempered: ParameterParticles, rng: np.random.Generator) -> ParameterParticles:
        """Sweeps of independent proposals from a fitted mixture while 15% are accepted, and then of a random walk."""
        target, points, power = self.target(tempered.choice, tempered.reference), tempered.points, tempered.power
        size, rows = len(points), tempered.proposed
        moved, scale, walk, sweeps = np.zeros(size, bool), tempered.step_scale, False, 0
        while sweeps < MOST_SWEEPS and moved.mean() < MOVED_SHARE:
            mixture = fit_mixture(points.position, rng)
            position = points.position + mixture.steps(rng, size, scale) if walk else mixture.draw(rng, size)
            proposed, _ = target.evaluate(position, rng)
            log_ratio = proposed.log_target(power) - points.log_target(power)
            if not walk:
                log_proposal = mixture.log_density(position)
                log_ratio += mixture.log_density(points.position) - log_proposal
                rows += (proposed.importance_rows(log_proposal),) if power > DEFENSIVE_POWER / 3 else ()
            accepted = -rng.exponential(size=size) < log_ratio
            points = Points.join([points, proposed]).take(np.arange(size) + size * accepted)
            moved, sweeps = moved | accepted, sweeps + 1
            if walk:  # towards an acceptance near the 0.234 of Roberts, Gelman and Gilks (1997)
                scale = float(np.clip(scale * np.exp(2 * (accepted.mean() - 0.25)), 0.05, 3.0))
            walk = walk or accepted.mean() < 0.15
        return replace(tempered, points=points, runs=tempered.runs + sweeps * size, step_scale=scale, proposed=rows)

    def _limit_noise(self, tempered: ParameterParticles, rng: np.random.Generator) -> ParameterParticles:
        """Double the filter's particles when its noise, at this power, would freeze the points."""
        choice, sample = tempered.choice, tempered.points.take(rng.integers(len(tempered.points), size=NOISE_CHECKS))
        again, _ = self.target(choice, tempered.reference).evaluate(sample.position, rng)
        if np.median(tempered.power * np.abs(sample.loglik - again.loglik)) > NOISE_LIMIT:
            choice = more_particles(choice, 2)
        return replace(tempered, choice=choice, runs=tempered.runs + NOISE_CHECKS)

    def _explain_failure(self, choice: Filter, points: Points, outcomes: np.ndarray) -> str:
        """From the values at which a run got furthest."""
        if not len(outcomes):
            return "None had a finite prior density: check the priors' arguments."
        likelihood, rng = self.likelihood, generator(self.seed, "failure")
        values = points.values[np.isfinite(likelihood.model.parameters.constrain(points.position)[1])]
        if not choice.noiseless and choice.name != "bootstrap" and "bootstrap" in likelihood.candidates:
            # A filter that looks ahead may collapse at once whatever the values, and so not show which are good.
            plain = self.target(Filter("bootstrap", choice.particles), None)
            others = plain.estimate(values, run_seeds(rng, len(values))).outcomes
            if np.isfinite(others["loglik"]).any():
                return "The bootstrap filter gets through at some of them. Use --filter bootstrap."
            outcomes = max(outcomes, others, key=lambda found: found["collapse"].max())
        furthest, seeds = values[outcomes["collapse"].argmax()], run_seeds(rng, 8)
        again = likelihood.estimate(choice, np.tile(furthest, (len(seeds), 1)), seeds).outcomes["collapse"]
        detail = likelihood.describe_collapse(choice, furthest, seeds[again.argmax()]) if again.max() >= 0 else ""
        parts = detail, "Check the data, and that the model can reach them.", wider_observation(likelihood.model)
        return " ".join(filter(None, parts))


def _alive(points: Points) -> int:
    return int(np.isfinite(points.loglik).sum())
