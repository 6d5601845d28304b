"""One Metropolis-Hastings chain on an estimated likelihood (Andrieu, Doucet and Holenstein, 2010)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.mixture import Mixture
from headcount.inference.target import Points, Target
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator


@dataclass(frozen=True)
class Moves:
    """A cycle of `cycle` steps: one of a random walk, and the rest fresh draws from the mixture."""

    choice: Filter
    mixture: Mixture
    step_scale: float
    cycle: int


@dataclass(frozen=True)
class Stretch:
    """Some consecutive steps of one chain."""

    draws: Points
    accepted: np.ndarray
    walked: np.ndarray
    outcomes: np.ndarray
    # Every fresh draw, accepted or not.
    tried: np.ndarray


def run_stretch(likelihood: Estimator, task: tuple[Moves, Points, int, int, tuple[int, ...]]) -> Stretch:
    moves, current, length, seed, key = task
    rng, target = generator(seed, "chain", *key), Target(likelihood, moves.choice)
    mixture, walked = moves.mixture, np.arange(length) % moves.cycle == moves.cycle - 1
    # Fresh draws do not depend on where the chain is, so their filters all run first.
    fresh, outcomes = target.evaluate(mixture.draw(rng, int((~walked).sum())), rng)
    steps = iter(mixture.steps(rng, length, moves.step_scale / max(current.position.shape[1], 1) ** 0.5))
    pool, all_outcomes = [current, fresh], [outcomes]
    position = [*current.position, *fresh.position]
    # Python's floats, which do not warn of inf - inf when a chain began at a collapse.
    log_target = [*current.log_target().tolist(), *fresh.log_target().tolist()]
    log_proposal = list(mixture.log_density(np.vstack([current.position, fresh.position])))
    tried = fresh.as_tried(np.array(log_proposal[1:]))
    at, next_fresh, visited = 0, 1, []
    for walk, threshold in zip(walked, -rng.exponential(size=length), strict=True):
        if walk:
            proposed, outcomes = target.evaluate((position[at] + next(steps))[None], rng)
            all_outcomes.append(outcomes)
            if threshold < (height := float(proposed.log_target()[0])) - log_target[at]:
                at = len(position)
                pool.append(proposed)
                position.append(proposed.position[0])
                log_target.append(height)
                log_proposal.append(mixture.log_density(proposed.position)[0])
        else:
            if threshold < log_target[next_fresh] - log_target[at] - log_proposal[next_fresh] + log_proposal[at]:
                at = next_fresh
            next_fresh += 1
        visited.append(at)
    return Stretch(
        Points.join(pool).take(visited), np.diff(visited, prepend=0) != 0, walked, np.concatenate(all_outcomes), tried
    )


def adapt(moves: Moves, mixture: Mixture, accepted: np.ndarray, walked: np.ndarray) -> Moves:
    """Steer the walk's acceptance towards a fifth, and walk more where fresh draws are seldom accepted."""
    scale = moves.step_scale * np.exp(2 * (accepted[walked].mean() - 0.2)) if walked.any() else moves.step_scale
    fresh = accepted[~walked].mean()
    cycle = 12 if fresh > 0.15 else 4 if fresh > 0.05 else 2
    return replace(moves, mixture=mixture, step_scale=float(np.clip(scale, 0.1, 3.0)), cycle=cycle)
