"""The draws of several chains, as they accumulate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.inference.pmmh.chains import Stretch


@dataclass(frozen=True)
class Trace:
    """Arrays are [chain, draw, ...], but for `outcomes`, which has one entry for each filter run."""

    position: np.ndarray
    values: np.ndarray
    loglik: np.ndarray
    log_prior: np.ndarray
    seeds: np.ndarray
    accepted: np.ndarray
    walked: np.ndarray
    outcomes: np.ndarray

    @property
    def length(self) -> int:
        return self.loglik.shape[1]


def extend(trace: Trace | None, stretches: list[Stretch]) -> Trace:
    """Add the next stretch of each chain."""
    each = [vars(part.draws) | {"accepted": part.accepted, "walked": part.walked} for part in stretches]
    new = {name: np.stack([chain[name] for chain in each]) for name in each[0]}
    outcomes = np.concatenate([part.outcomes for part in stretches])
    if trace is None:
        return Trace(**new, outcomes=outcomes)
    joined = {name: np.concatenate([getattr(trace, name), array], axis=1) for name, array in new.items()}
    return Trace(**joined, outcomes=np.concatenate([trace.outcomes, outcomes]))
