"""Choosing parents in proportion to their weights: for particles, and for draws of the parameters.

Both schemes give each parent a mean number of children of n w / sum of w, in rising order (Douc, Cappé and Moulines,
2005). The systematic one spaces its n points evenly, and adds far less noise. The multinomial one's are independent.
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.streams import new_stream, run_seeds, seed_stream, uniform


@kernel
def systematic(weight: np.ndarray, total: float, parents: np.ndarray, offset: float) -> None:
    """`offset` is uniform. There are no branches on the weights: each parent marks where its children begin."""
    size, scale, reach, first, last = len(parents), len(parents) / total, 1.0 - offset, 0, 0
    for child in range(size):
        parents[child] = 0
    for index in range(len(weight)):
        if first < size:
            parents[first] = index
        reach += weight[index] * scale
        first, last = math.ceil(reach) - 1, index if weight[index] > 0.0 else last
    parent = 0
    for child in range(size):
        # Rounding may leave a place beyond the last parent that has any weight.
        parent = parents[child] = min(max(parent, parents[child]), last)


@kernel
def multinomial(weight: np.ndarray, total: float, parents: np.ndarray, stream: np.ndarray) -> None:
    """The points come in order: the least of k uniform numbers leaves a share U ** (1 / k) of their range above it."""
    above, reach, index, parent = 1.0, 0.0, 0, 0
    for child in range(len(parents)):
        above *= math.exp(math.log(1.0 - uniform(stream)) / (len(parents) - child))
        while reach <= (1.0 - above) * total and index < len(weight):
            reach, parent, index = reach + weight[index], index if weight[index] > 0.0 else parent, index + 1
        parents[child] = parent


@entry
def _resample(
    weight: np.ndarray, total: float, parents: np.ndarray, offset: float, stream: np.ndarray, seed: np.uint64
) -> None:
    if len(stream):
        seed_stream(stream, seed)
        multinomial(weight, total, parents, stream)
    else:
        systematic(weight, total, parents, offset)


def resample(
    weights: np.ndarray, size: int, rng: np.random.Generator | None, *, independent: bool = False
) -> np.ndarray:
    """Systematic, unless `independent`. With no `rng`, the points lie in the middle of their strata."""
    weights, parents = np.require(weights, float, ["C", "W"]), np.empty(size, np.int32)
    if not 1e-300 < (total := weights.sum()) < math.inf:
        raise ValueError(f"weights that sum to {total} cannot be resampled")
    stream, seed = (
        (new_stream(), run_seeds(rng, 1)[0]) if rng and independent else (np.empty(0, np.uint64), np.uint64(0))
    )
    _resample(weights, total, parents, rng.random() if rng else 0.5, stream, seed)
    return parents
