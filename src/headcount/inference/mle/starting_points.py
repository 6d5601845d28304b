"""Where optimisation starts: from tempering's best points, and for the profiles, from just inside the maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from headcount.inference.mle.objective import Maximum, Objective
from headcount.inference.mle.optimisation import Bounds, Optimum
from headcount.inference.target import Points

# At most so many starts, this many posterior sds apart. Judgements: more find more modes, at a proportional cost.
STARTS, START_GAP = 4, 2.0
# By whether the likelihood is exact: a fall in its log that is as good as none. For a filter that is about 2.5 standard
# errors of the mean of these repeats, at the variance that `method.py` aims for.
NO_FALL, REPEATS = {True: 1e-4, False: 0.08}, 64
# Profiles start where the log likelihood has fallen this much from a boundary. A judgement: enough to have a gradient,
# and little beside the 1.92 that ends an interval.
BOUNDARY_FALL = 0.03


def largest_sd(points: Points) -> np.ndarray:
    """For each parameter. Where the likelihood is flat, the posterior's own spread says how far it is worth looking."""
    return 2 * points.position.std(axis=0) + 1e-9


def separate_starts(points: Points) -> dict[int, Optimum]:
    """By their rank in likelihood, from the better half."""
    position = points.position[np.argsort(-points.loglik, kind="stable")]
    covariance = np.atleast_2d(np.cov(position.T)) + np.diag((0.02 * largest_sd(points)) ** 2)
    root = np.linalg.cholesky(covariance)
    standard, rows = np.linalg.solve(root, position.T).T, [0]
    for row in range(len(points) // 2):
        if len(rows) < STARTS and np.linalg.norm(standard[rows] - standard[row], axis=1).min() > START_GAP:
            rows.append(row)
    return {row: Optimum(position[row], root / 2, np.linalg.inv(covariance)) for row in rows}


@dataclass(frozen=True)
class ProfileStart:
    """`boundary` is -1 or 1 for a parameter whose maximum lies at that end of its range.

    A log or a logit is flat out there, and no optimiser could find its way back. So profiles set out from `centre`,
    which is the maximum with those parameters drawn in a little.
    """

    boundary: np.ndarray
    centre: Optimum
    largest_sd: np.ndarray

    def within(self, bounds: Bounds) -> Bounds:
        inner = self.centre.position
        return np.where(self.boundary < 0, inner, bounds[0]), np.where(self.boundary > 0, inner, bounds[1])


def find_profile_start(objective: Objective, best: Maximum, points: Points) -> ProfileStart:
    position, exact, largest = best.position, objective.choice.noiseless, largest_sd(points)
    columns, inward, (lower, upper) = range(len(position)), position.copy(), objective.bounds

    def as_high(column: int, place: float) -> bool:
        moved = np.where(np.equal(columns, column), place, position)
        far = not np.isfinite(place) or objective(moved[None])[0] < best.loglik - 3
        return not far and objective.precise(moved, REPEATS)[0] > best.loglik - NO_FALL[exact] - 2 * best.error

    boundary = np.array([int(as_high(at, upper[at])) - int(as_high(at, lower[at])) for at in columns])
    for at in np.flatnonzero(boundary * exact):
        line = np.tile(position, (64, 1))
        line[:, at] = np.linspace(position[at], np.quantile(points.position[:, at], 0.5 - 0.4 * boundary[at]), 64)
        inward[at] = line[np.cumprod(objective(line) > best.loglik - BOUNDARY_FALL).sum() - 1, at]
    # At a boundary, the information says nothing of the spread.
    root = np.where(boundary[:, None] != 0, 0.0, best.optimum.root)
    covariance = root @ root.T + np.diag(np.where(boundary != 0, largest / 2, 1e-4 * np.linalg.norm(root, axis=1)) ** 2)
    return ProfileStart(boundary, replace(best.optimum, position=inward, root=np.linalg.cholesky(covariance)), largest)
