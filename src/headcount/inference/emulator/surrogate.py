"""A fitted emulator: a normal distribution of the curves at any parameter value, and how well it predicts new runs.

    m(x) = offset + sum over runs i of k(d_i) coefficients[i],    d_i = |(x - inputs[i]) / ranges|^2

The analogue's k is exp(-d), scaled to sum to 1, and a Gaussian process's is the Matern kernel. Inputs are [run, input],
coefficients [run, report], and the basis [report, report].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

POINTS_AT_ONCE, Z_95 = 256, 1.959964


@dataclass(frozen=True)
class Surrogate:
    """The mean is `offset` plus a blend of `coefficients`, one row for each of the runs at `inputs`.

    The covariance is `basis @ diag(variances) @ basis.T`. No column of `basis` spans two blocks of reports, so adding
    each block's own noise only adds to `variances`.
    """

    kind: str
    inputs: np.ndarray
    ranges: np.ndarray
    coefficients: np.ndarray
    offset: np.ndarray
    basis: np.ndarray
    variances: np.ndarray

    def mean(self, coordinates: np.ndarray) -> np.ndarray:
        blend, parts = analogue_weights if self.kind == "analogue" else matern, [self.coefficients[:0]]
        for at in range(0, len(coordinates), POINTS_AT_ONCE):
            distances = squared_distances(coordinates[at : at + POINTS_AT_ONCE], self.inputs, self.ranges)
            parts.append(blend(distances) @ self.coefficients)
        return self.offset + np.vstack(parts)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.basis**2 @ self.variances)


def squared_distances(points: np.ndarray, others: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    centre = others.mean(axis=0)
    points, others = (points - centre) / ranges, (others - centre) / ranges
    return np.maximum((points**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * points @ others.T, 0)


def analogue_weights(distances: np.ndarray) -> np.ndarray:
    # Clipped, since weights too small for full precision slow the arithmetic many times over.
    weights = np.exp(np.maximum(distances.min(axis=1, keepdims=True) - distances, -100))
    return weights / weights.sum(axis=1, keepdims=True)


def matern(distances: np.ndarray) -> np.ndarray:
    """With a smoothness of 5/2."""
    scaled = np.sqrt(5 * distances)
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def diagonalise(covariance: np.ndarray, blocks: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The basis and variances, leaving out what `covariance` has between blocks."""
    basis, variances = np.zeros_like(covariance), np.zeros(len(covariance))
    for block in blocks:
        own, basis[np.ix_(block, block)] = np.linalg.eigh(covariance[np.ix_(block, block)])
        variances[block] = np.maximum(own, 1e-12 * own.max())
    return basis, variances


@dataclass(frozen=True)
class HeldOut:
    """Runs that an emulator was not shown, with what it predicted. All are on the emulator's scale."""

    coordinates: np.ndarray
    actual: np.ndarray
    predicted: np.ndarray
    sd: np.ndarray

    def covered(self) -> np.ndarray:
        return np.abs(self.actual - self.predicted) <= Z_95 * self.sd
