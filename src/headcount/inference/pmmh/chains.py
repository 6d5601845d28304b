"""Metropolis-Hastings chains on an estimated likelihood (Andrieu, Doucet and Holenstein, 2010).

With pi(z, u) = p(z) L(z; u) and a new seed u', a chain at (z, u) accepts

    an independent proposal z' ~ q with probability     min(1, pi(z', u') q(z) / (pi(z, u) q(z')))
    a symmetric random-walk step to z' with probability   min(1, pi(z', u') / pi(z, u))

The estimate at the present point is never made again, which is what keeps the posterior exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.mixture import Mixture
from headcount.inference.target import Points, Target
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator


@dataclass(frozen=True)
class Proposal:
    """A cycle of `cycle` steps: one of a random walk, and the rest independent draws from the mixture."""

    mixture: Mixture
    step_scale: float
    cycle: int


@dataclass(frozen=True)
class Trace:
    """Consecutive draws of some chains, as [chain, draw]. `outcomes` has one entry for each filter run."""

    draws: Points
    accepted: np.ndarray
    walked: np.ndarray
    outcomes: np.ndarray

    @property
    def length(self) -> int:
        return self.accepted.shape[1]

    @staticmethod
    def join(parts: Sequence[Trace], axis: int) -> Trace:
        accepted = np.concatenate([part.accepted for part in parts], axis)
        walked = np.concatenate([part.walked for part in parts], axis)
        outcomes = np.concatenate([part.outcomes for part in parts])
        return Trace(Points.join([part.draws for part in parts], axis), accepted, walked, outcomes)


@dataclass(frozen=True)
class Segment(Trace):
    """Some steps of one chain, with the importance rows of every independent proposal, accepted or not."""

    proposed: np.ndarray


def run_chain(likelihood: Estimator, task: tuple[Filter, Proposal, Points, int, tuple[int, int, int]]) -> Segment:
    choice, proposal, current, length, (seed, *key) = task
    rng, target = generator(seed, "chain", *key), Target(likelihood, choice)
    mixture, walked = proposal.mixture, np.arange(length) % proposal.cycle == proposal.cycle - 1
    # Independent proposals do not depend on where the chain is, so their filters all run first.
    fresh, outcomes = target.evaluate(mixture.draw(rng, int((~walked).sum())), rng)
    steps = iter(mixture.steps(rng, length, proposal.step_scale))
    pool, all_outcomes = [current, fresh], [outcomes]
    position = [*current.position, *fresh.position]
    # Python's floats, which do not warn of inf - inf when a chain began at a collapse.
    log_target = [*current.log_target().tolist(), *fresh.log_target().tolist()]
    log_proposal = list(mixture.log_density(np.vstack([current.position, fresh.position])))
    rows = fresh.importance_rows(np.array(log_proposal[1:]))
    at, next_fresh, visited = 0, 1, []
    for walk, threshold in zip(walked, -rng.exponential(size=length), strict=True):
        if walk:
            proposed, outcomes = target.evaluate((position[at] + next(steps))[None], rng)
            all_outcomes.append(outcomes)
            if threshold < (log_proposed := float(proposed.log_target()[0])) - log_target[at]:
                at = len(position)
                pool.append(proposed)
                position.append(proposed.position[0])
                log_target.append(log_proposed)
                log_proposal.append(mixture.log_density(proposed.position)[0])
        else:
            if threshold < log_target[next_fresh] - log_target[at] - log_proposal[next_fresh] + log_proposal[at]:
                at = next_fresh
            next_fresh += 1
        visited.append(at)
    draws, accepted = Points.join(pool).take(np.array([visited])), np.diff([visited], prepend=0) != 0
    return Segment(draws, accepted, walked[None], np.concatenate(all_outcomes), rows)


def adapt(proposal: Proposal, mixture: Mixture, trace: Trace) -> Proposal:
    """From the later half of the trace: steer the walk's acceptance, and walk more where the mixture does badly.

    The aim of a fifth lies between the 0.234 that suits an exact likelihood (Roberts, Gelman and Gilks, 1997) and the
    0.07 that suits a very noisy one (Sherlock and others, 2015). The cycles and the limits are judgements: a walk
    follows what the mixture misses, but its runs cannot be batched and add nothing to the evidence.
    """
    accepted, walked = trace.accepted[:, trace.length // 2 :], trace.walked[:, trace.length // 2 :]
    scale = proposal.step_scale * (np.exp(2 * (accepted[walked].mean() - 0.2)) if walked.any() else 1)
    fresh = accepted[~walked].mean()
    return Proposal(mixture, float(np.clip(scale, 0.1, 3.0)), 12 if fresh > 0.15 else 4 if fresh > 0.05 else 2)
