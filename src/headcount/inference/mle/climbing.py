"""Finding the top of a hill: by quasi-Newton steps where it is smooth, and by fitted quadratics where it is noisy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

Height = Callable[[np.ndarray], np.ndarray]
Box = tuple[np.ndarray, np.ndarray]
# Finite differences, as shares of the hill's width.
SLOPE_STEP, CURVATURE_STEP = 1e-4, 5e-3
MOST_ROUNDS, SETTLED_GAIN, LONGEST_STEP = 30, 0.03, 2.5
# Points this far below the highest count half in a fit, since no quadratic holds so far out.
FAR_BELOW = 4.0


@dataclass(frozen=True)
class Summit:
    """`width @ width.T` is the covariance that the hill suggests, kept finite where the hill is flat."""

    position: np.ndarray
    width: np.ndarray
    # Minus the second derivatives.
    curvature: np.ndarray
    settled: bool = False
    runs: int = 0


def climb_smooth(height: Height, start: Summit, box: Box, *, measure: bool) -> Summit:
    """With `measure`, the curvature and the width are found afresh at the top."""
    scale, size = 1 / np.linalg.norm(np.linalg.inv(start.width), axis=0), len(start.position)
    steps = SLOPE_STEP * np.diag(scale)

    def depth(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        here = start.position + scale * scaled
        above, below = np.minimum(here + steps, box[1]), np.maximum(here - steps, box[0])
        heights = height(np.vstack([here, above, below]))
        if not np.isfinite(heights[0]):
            return 1e10, np.zeros(size)
        up, down = np.where(np.isfinite(heights[1:]), heights[1:], heights[0]).reshape(2, size)
        return -heights[0], (down - up) * scale / np.diag(above - below)

    bounds = list(zip(*((end - start.position) / scale for end in box), strict=True))
    precision = {"ftol": 1e-15, "gtol": 1e-7} if measure else {"ftol": 1e-12, "gtol": 1e-3}
    found = minimize(depth, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=precision)
    position, runs = np.clip(start.position + scale * found.x, *box), found.nfev * (2 * size + 1)
    free_to_rise = np.where(found.jac < 0, position < box[1] - steps.sum(axis=0), position > box[0] + steps.sum(axis=0))
    settled = bool(found.fun < 1e10 and np.abs(found.jac * free_to_rise).max() < 0.01)
    if not measure:
        return Summit(position, start.width, start.curvature, settled, runs)
    inside = np.clip(position, box[0] + 4 * CURVATURE_STEP * scale, box[1] - 4 * CURVATURE_STEP * scale)
    # Two lengths of step cancel the differences' own error, by which a bent ridge would pass for a peak.
    curvature = (4 * _curvature(height, inside, scale) - _curvature(height, inside, 2 * scale)) / 3
    width = _reshaped(start.width, start.width.T @ curvature @ start.width, 1e-3, 3.0)
    return Summit(position, width, curvature, settled, runs + 4 * size * (size + 1))


def _curvature(height: Height, position: np.ndarray, scale: np.ndarray) -> np.ndarray:
    steps, (one, other) = CURVATURE_STEP * np.diag(scale), np.triu_indices(len(position))
    corners = [position + a * steps[one] + b * steps[other] for a, b in ((1, 1), (-1, -1), (1, -1), (-1, 1))]
    with np.errstate(invalid="ignore"):
        bends = np.array([-1.0, -1.0, 1.0, 1.0]) @ height(np.vstack(corners)).reshape(4, -1)
    curvature = np.zeros((len(position), len(position)))
    curvature[one, other] = curvature[other, one] = np.where(np.isfinite(bends), bends, 0.0)
    return curvature / (4 * CURVATURE_STEP**2 * np.outer(scale, scale))


def _reshaped(width: np.ndarray, curvature: np.ndarray, least: float, most: float) -> np.ndarray:
    """The width that a curvature in its own units suggests, changed by no less and no more than these factors."""
    bends, axes = np.linalg.eigh(curvature)
    return width @ axes / np.sqrt(np.clip(bends, most**-2, least**-2))


def points_per_round(dimension: int) -> int:
    """Three for each coefficient of a quadratic, and a few more."""
    return 3 * (dimension + 1) * (dimension + 2) // 2 + 12


def climb_noisy(
    height: Height, start: Summit, box: Box, widest: np.ndarray, rng: np.random.Generator, *, polish: bool = False
) -> Summit:
    """Each round scatters points about the present top, fits a quadratic, and moves to its top.

    The scatter never passes `widest` along an axis. To `polish` takes more points, nearer the top.
    """
    position, width, size = start.position, start.width, len(start.position)
    reach, count = (0.5, 6) if polish else (0.7, 1)
    count *= points_per_round(size)
    curvature, quiet, rounds = start.curvature, 0, 0
    while quiet < 2 and rounds < (MOST_ROUNDS // 5 if polish else MOST_ROUNDS):
        points = _folded(position + reach * rng.standard_normal((count, size)) @ width.T, box)
        heights, inverse, rounds = height(points), np.linalg.inv(width), rounds + 1
        seen = np.isfinite(heights)
        if seen.sum() < count / 2:
            position, width = points[heights.argmax()] if seen.any() else position, width / 2
            continue
        slope, bend = _fit_quadratic((points[seen] - position) @ inverse.T, heights[seen])
        curvature = inverse.T @ bend @ inverse
        move, gain = _best_move(slope, bend, width, box[0] - position, box[1] - position, LONGEST_STEP * reach)
        position, quiet = np.clip(position + move, *box), quiet + 1 if gain < SETTLED_GAIN else 0
        width = _reshaped(width, bend, 0.4, 1.4)
        width = widest[:, None] * _reshaped(width / widest[:, None], (width.T / widest**2) @ width, 1e-9, 1.0)
    return Summit(position, width, curvature, quiet > 0, rounds * count)


def _folded(points: np.ndarray, box: Box) -> np.ndarray:
    points = np.where(points < box[0], 2 * box[0] - points, points)
    return np.clip(np.where(points > box[1], 2 * box[1] - points, points), *box)


def _fit_quadratic(points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope at 0, and minus the second derivatives."""
    size, (one, other) = points.shape[1], np.triu_indices(points.shape[1])
    terms = np.column_stack([np.ones(len(points)), points, points[:, one] * points[:, other]])
    drops = heights.max() - heights
    weights = 1 / (1 + (drops / max(FAR_BELOW, 2 * np.median(drops))) ** 2)
    fitted = np.linalg.lstsq(terms * weights[:, None], -drops * weights)[0]
    upper = np.zeros((size, size))
    upper[one, other] = fitted[size + 1 :]
    return fitted[1 : size + 1], -(upper + upper.T)


def _best_move(
    slope: np.ndarray, bend: np.ndarray, width: np.ndarray, least: np.ndarray, most: np.ndarray, longest: float
) -> tuple[np.ndarray, float]:
    """The move to the quadratic's top within the box and within reach, and the height that it should gain."""
    bends, axes = np.linalg.eigh(bend)
    bends, scale = np.maximum(bends, 0.1), np.linalg.norm(width, axis=1)
    while np.linalg.norm(axes.T @ slope / bends) > longest:
        bends += 0.2 * bends.min()
    to_axes = axes.T @ np.linalg.inv(width) * scale

    def depth(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        along = to_axes @ scaled
        return bends @ along**2 / 2 - slope @ axes @ along, (bends * along - slope @ axes) @ to_axes

    first = np.clip(np.linalg.solve(to_axes, axes.T @ slope / bends), least / scale, most / scale)
    found = minimize(
        depth, first, jac=True, method="L-BFGS-B", bounds=list(zip(least / scale, most / scale, strict=True))
    )
    return scale * found.x, -found.fun
