"""The draws of several chains, as they accumulate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.inference.chains import Stretch

# Hidden paths are thinned once they hold this many numbers, though never below so many paths.
PATH_NUMBERS, FEWEST_PATHS = 4_000_000, 400


@dataclass(frozen=True)
class Trace:
    """Arrays are [chain, draw, ...]. `paths` holds those of every `path_stride`-th draw."""

    position: np.ndarray
    values: np.ndarray
    loglik: np.ndarray
    log_prior: np.ndarray
    accepted: np.ndarray
    walked: np.ndarray
    paths: np.ndarray
    path_stride: int
    outcomes: np.ndarray

    @property
    def length(self) -> int:
        return self.loglik.shape[1]


def extend(trace: Trace | None, stretches: list[Stretch]) -> Trace:
    """Add the next stretch of each chain."""
    stride, length = (trace.path_stride, trace.length) if trace else (1, 0)
    new = {
        **{
            name: [getattr(part.draws, name) for part in stretches]
            for name in ("position", "values", "loglik", "log_prior")
        },
        **{name: [getattr(part, name) for part in stretches] for name in ("accepted", "walked")},
        "paths": [part.draws.paths[-length % stride :: stride] for part in stretches],
    }
    arrays = {
        name: np.concatenate([getattr(trace, name), new[name]], axis=1) if trace else np.stack(new[name])
        for name in new
    }
    paths = arrays.pop("paths")
    while paths.size > PATH_NUMBERS and paths.shape[0] * paths.shape[1] > 2 * FEWEST_PATHS:
        paths, stride = paths[:, ::2], 2 * stride
    outcomes = np.concatenate([*([trace.outcomes] if trace else []), *(part.outcomes for part in stretches)])
    return Trace(**arrays, paths=paths, path_stride=stride, outcomes=outcomes)
