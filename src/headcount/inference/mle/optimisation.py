"""Maximising a function from positions [point, parameter] to log likelihoods [point], within bounds.

A smooth one is maximised by L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995) on central differences. Its observed
information, minus the Hessian, is (4 I(h) - I(2 h)) / 3 from differences with steps h and 2 h, by Richardson's
extrapolation.

A noisy one is maximised by response surfaces (Box and Wilson, 1951). A round draws z = position + radius R e, for
standard normal e and the covariance's root R, and fits by weighted least squares

    f(position + R d) = c + g' d - d' I d / 2

It then moves to that quadratic's maximum within a trust region, and rescales R towards R I^-1/2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

Function = Callable[[np.ndarray], np.ndarray]
Bounds = tuple[np.ndarray, np.ndarray]
# Finite differences, in standard errors. Judgements: shorter ones are lost in rounding, and longer ones are biased.
GRADIENT_STEP, HESSIAN_STEP = 1e-4, 5e-3
# Judgements. It stops after two rounds that promise less than this gain in the log, which is a quarter of a standard
# error from the maximum. The longest step is in radii: beyond the points, the quadratic is only a guess.
MOST_ROUNDS, LEAST_GAIN, LONGEST_STEP = 30, 0.03, 2.5
# Points this far below the highest count half in a fit, since no quadratic holds so far out. A judgement.
FAR_BELOW = 4.0


@dataclass(frozen=True)
class Optimum:
    """`root @ root.T` is the covariance that the information suggests, kept finite where that is 0."""

    position: np.ndarray
    root: np.ndarray
    # Minus the second derivatives.
    information: np.ndarray
    converged: bool = False
    runs: int = 0


def maximise_smooth(function: Function, start: Optimum, bounds: Bounds, *, with_information: bool) -> Optimum:
    """With `with_information`, that and the root are found afresh at the maximum."""
    scale, size = 1 / np.linalg.norm(np.linalg.inv(start.root), axis=0), len(start.position)
    steps, (lower, upper) = GRADIENT_STEP * np.diag(scale), bounds

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        here = start.position + scale * scaled
        above, below = np.minimum(here + steps, upper), np.maximum(here - steps, lower)
        logs = function(np.vstack([here, above, below]))
        if not np.isfinite(logs[0]):
            return 1e10, np.zeros(size)
        up, down = np.where(np.isfinite(logs[1:]), logs[1:], logs[0]).reshape(2, size)
        return -logs[0], (down - up) * scale / np.diag(above - below)

    limits = list(zip(*((end - start.position) / scale for end in bounds), strict=True))
    precision = {"ftol": 1e-15, "gtol": 1e-7} if with_information else {"ftol": 1e-12, "gtol": 1e-3}
    found = minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B", bounds=limits, options=precision)
    position, runs = np.clip(start.position + scale * found.x, *bounds), found.nfev * (2 * size + 1)
    free_to_rise = np.where(found.jac < 0, position < upper - steps.sum(axis=0), position > lower + steps.sum(axis=0))
    converged = bool(found.fun < 1e10 and np.abs(found.jac * free_to_rise).max() < 0.01)
    if not with_information:
        return Optimum(position, start.root, start.information, converged, runs)
    inside = np.clip(position, lower + 4 * HESSIAN_STEP * scale, upper - 4 * HESSIAN_STEP * scale)
    # Two lengths of step cancel the differences' own error, by which a bent ridge would pass for a maximum.
    information = (4 * _information(function, inside, scale) - _information(function, inside, 2 * scale)) / 3
    root = _rescaled(start.root, start.root.T @ information @ start.root, 1e-3, 3.0)
    return Optimum(position, root, information, converged, runs + 4 * size * (size + 1))


def _information(function: Function, position: np.ndarray, scale: np.ndarray) -> np.ndarray:
    steps, (one, other) = HESSIAN_STEP * np.diag(scale), np.triu_indices(len(position))
    corners = [position + a * steps[one] + b * steps[other] for a, b in ((1, 1), (-1, -1), (1, -1), (-1, 1))]
    with np.errstate(invalid="ignore"):
        differences = np.array([-1.0, -1.0, 1.0, 1.0]) @ function(np.vstack(corners)).reshape(4, -1)
    information = np.zeros((len(position), len(position)))
    information[one, other] = information[other, one] = np.where(np.isfinite(differences), differences, 0.0)
    return information / (4 * HESSIAN_STEP**2 * np.outer(scale, scale))


def _rescaled(root: np.ndarray, information: np.ndarray, least: float, most: float) -> np.ndarray:
    """The root that the information in its own units suggests, changed by no less and no more than these factors."""
    sizes, axes = np.linalg.eigh(information)
    return root @ axes / np.sqrt(np.clip(sizes, most**-2, least**-2))


def points_per_round(dimension: int) -> int:
    """Three for each coefficient of a quadratic, and a few more."""
    return 3 * (dimension + 1) * (dimension + 2) // 2 + 12


def maximise_noisy(
    function: Function, start: Optimum, bounds: Bounds, largest_sd: np.ndarray, rng: np.random.Generator, polish: bool
) -> Optimum:
    """The points' spread never passes `largest_sd` along an axis. To `polish` takes more, in a smaller radius."""
    position, root, size = start.position, start.root, len(start.position)
    radius, count = (0.5, 6) if polish else (0.7, 1)
    count *= points_per_round(size)
    information, quiet, rounds = start.information, 0, 0
    while quiet < 2 and rounds < (MOST_ROUNDS // 5 if polish else MOST_ROUNDS):
        points = _reflected(position + radius * rng.standard_normal((count, size)) @ root.T, bounds)
        logs, inverse, rounds = function(points), np.linalg.inv(root), rounds + 1
        seen = np.isfinite(logs)
        if seen.sum() < count / 2:
            position, root = points[logs.argmax()] if seen.any() else position, root / 2
            continue
        gradient, fitted = _fit_quadratic((points[seen] - position) @ inverse.T, logs[seen])
        information = inverse.T @ fitted @ inverse
        move, gain = _trust_region_step(gradient, fitted, root, np.array(bounds) - position, LONGEST_STEP * radius)
        position, quiet = np.clip(position + move, *bounds), quiet + 1 if gain < LEAST_GAIN else 0
        root = _rescaled(root, fitted, 0.4, 1.4)
        root = largest_sd[:, None] * _rescaled(root / largest_sd[:, None], (root.T / largest_sd**2) @ root, 1e-9, 1.0)
    return Optimum(position, root, information, quiet > 0, rounds * count)


def _reflected(points: np.ndarray, bounds: Bounds) -> np.ndarray:
    points = np.where(points < bounds[0], 2 * bounds[0] - points, points)
    return np.clip(np.where(points > bounds[1], 2 * bounds[1] - points, points), *bounds)


def _fit_quadratic(points: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient at 0, and minus the second derivatives."""
    size, (one, other) = points.shape[1], np.triu_indices(points.shape[1])
    terms = np.column_stack([np.ones(len(points)), points, points[:, one] * points[:, other]])
    drops = logs.max() - logs
    weights = 1 / (1 + (drops / max(FAR_BELOW, 2 * np.median(drops))) ** 2)
    coefficients = np.linalg.lstsq(terms * weights[:, None], -drops * weights)[0]
    upper = np.zeros((size, size))
    upper[one, other] = coefficients[size + 1 :]
    return coefficients[1 : size + 1], -(upper + upper.T)


def _trust_region_step(
    gradient: np.ndarray, fitted: np.ndarray, root: np.ndarray, room: np.ndarray, longest: float
) -> tuple[np.ndarray, float]:
    """The move to the quadratic's maximum within the trust region and `room[low or high]`, and what it should gain."""
    sizes, axes = np.linalg.eigh(fitted)
    sizes, scale = np.maximum(sizes, 0.1), np.linalg.norm(root, axis=1)
    while np.linalg.norm(axes.T @ gradient / sizes) > longest:
        sizes += 0.2 * sizes.min()
    to_axes = axes.T @ np.linalg.inv(root) * scale

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        along = to_axes @ scaled
        return sizes @ along**2 / 2 - gradient @ axes @ along, (sizes * along - gradient @ axes) @ to_axes

    first = np.clip(np.linalg.solve(to_axes, axes.T @ gradient / sizes), *(room / scale))
    found = minimize(loss, first, jac=True, method="L-BFGS-B", bounds=(room / scale).T)
    return scale * found.x, -found.fun
