"""A checked maximum, and how it stands to the ends of the parameters' ranges."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from headcount.inference.mle.climbing import Box, Summit
from headcount.inference.mle.terrain import Terrain
from headcount.parallel.executor import Executor

# By whether the likelihood is exact: a fall in its log that is as good as none.
LEVEL, REPEATS = {True: 1e-4, False: 0.08}, 64
BACKED_OFF = 0.03


@dataclass(frozen=True)
class Peak:
    summit: Summit
    loglik: float
    error: float
    # The estimates were too noisy for `error` to be reported.
    noisy: bool = False

    @property
    def margin(self) -> float:
        """What another point must gain to be higher beyond doubt."""
        return 0.15 + 12 * self.error if self.error else 1e-3


@dataclass(frozen=True)
class Footing:
    """`edges` is -1 or 1 for a parameter whose maximum lies at that end of its range.

    A log or a logit is flat out there, and no climb could find its way back. So profiles set out from `base`,
    which is the top with those parameters drawn in a little.
    """

    edges: np.ndarray
    base: Summit
    widest: np.ndarray

    def starting_box(self, box: Box) -> Box:
        return np.where(self.edges < 0, self.base.position, box[0]), np.where(
            self.edges > 0, self.base.position, box[1]
        )


def find_footing(
    terrain: Terrain, top: Peak, searched: np.ndarray, widest: np.ndarray, rng: np.random.Generator, executor: Executor
) -> Footing:
    position, box, exact = top.summit.position, terrain.box(), terrain.choice.noiseless
    columns, inward = range(len(position)), position.copy()

    def level(column: int, place: float) -> bool:
        moved = np.where(np.equal(columns, column), place, position)
        far = not np.isfinite(place) or terrain.loglik(moved[None], rng, executor)[0] < top.loglik - 3
        return not far and terrain.precise(moved, REPEATS, rng, executor)[0] > top.loglik - LEVEL[exact] - 2 * top.error

    edges = np.array([int(level(column, box[1][column])) - int(level(column, box[0][column])) for column in columns])
    for column in np.flatnonzero(edges * exact):
        line = np.tile(position, (64, 1))
        line[:, column] = np.linspace(position[column], np.quantile(searched[:, column], 0.5 - 0.4 * edges[column]), 64)
        inward[column] = line[
            np.cumprod(terrain.loglik(line, rng, executor) > top.loglik - BACKED_OFF).sum() - 1, column
        ]
    # At an edge, the curvature says nothing of the width.
    width = np.where(edges[:, None] != 0, 0.0, top.summit.width)
    covariance = width @ width.T + np.diag(np.where(edges != 0, widest / 2, 1e-4 * np.linalg.norm(width, axis=1)) ** 2)
    return Footing(edges, replace(top.summit, position=inward, width=np.linalg.cholesky(covariance)), widest)
