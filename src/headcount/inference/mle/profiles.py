"""Profile likelihood intervals, for parameters and derived quantities alike.

Whatever maximises the likelihood while a spring pulls one quantity towards some aim lies on that quantity's
profile. So no constraint is needed: the aim moves until the likelihood has fallen by the right amount.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.mle.climbing import Summit, climb_noisy, climb_smooth
from headcount.inference.mle.peaks import Footing
from headcount.inference.mle.terrain import Terrain
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator
from headcount.parallel.executor import Executor

# The square root of twice the fall in log likelihood at the end of a 95% interval.
END = 1.959964
# The spring's give, in standard errors.
GIVE, REPEATS = 0.5, 24
# By whether the likelihood is exact: how near the end is near enough, and the most points to try.
NEAR, MOST_POINTS = {True: 0.003, False: 0.2}, {True: 16, False: 6}
# A profile that has not fallen so many first guesses from the top never will.
FURTHEST = 40.0


@dataclass(frozen=True)
class Side:
    """One half of a profile. Its first point is the top. `aims` are in standard errors from there."""

    name: str
    direction: int
    error: float
    aims: tuple[float, ...]
    positions: tuple[np.ndarray, ...]
    logliks: tuple[float, ...]
    runs: int = 0
    done: bool = False
    # Whether the quantity would go no further.
    stalled: bool = False

    @property
    def falls(self) -> np.ndarray:
        return np.sqrt(2 * np.maximum(self.logliks[0] - np.array(self.logliks), 0.0))


def measure(terrain: Terrain, name: str, position: np.ndarray) -> np.ndarray:
    """A parameter's coordinate, on whose scale its profile is nearest a parabola; or a derived quantity's value."""
    free = terrain.model.parameters.free
    return position[:, free.index(name)] if name in free else terrain.model.quantities(terrain.values(position))[name]


def _slopes(terrain: Terrain, name: str, top: Summit) -> np.ndarray:
    """How the quantity changes along each column of the hill's width."""
    steps = 1e-3 * top.width.T
    return (measure(terrain, name, top.position + steps) - measure(terrain, name, top.position - steps)) / 2e-3


def begin_sides(terrain: Terrain, name: str, top: Summit, loglik: float) -> list[Side]:
    error = float(np.linalg.norm(_slopes(terrain, name, top)))
    return [Side(name, way, error, (0.0,), (top.position,), (loglik,), done=not 0 < error < np.inf) for way in (-1, 1)]


def add_point(
    likelihood: Estimator, task: tuple[Filter, Side, Footing, tuple[int, ...]], executor: Executor | None = None
) -> Side:
    choice, side, footing, key = task
    top = footing.base
    terrain, rng, aim = Terrain(likelihood, choice), generator(*key, len(side.aims)), _next_aim(side)
    box, slopes = terrain.box(), _slopes(terrain, side.name, top) / side.error
    goal = measure(terrain, side.name, top.position[None])[0] + side.direction * aim * side.error

    def height(position: np.ndarray) -> np.ndarray:
        pull = (measure(terrain, side.name, position) - goal) / (GIVE * side.error)
        return np.where(np.isfinite(pull), terrain.loglik(position, rng, executor) - pull**2 / 2, -np.inf)

    # Start from the nearest point inside the interval, or from there along the hill's ridge if that is higher.
    nearest = max((at for at, other in enumerate(side.aims) if other < aim), key=side.aims.__getitem__)
    along = side.direction * (aim - side.aims[nearest]) / (1 + GIVE**2) * top.width @ slopes
    guesses = np.clip(side.positions[nearest] + np.linspace(0, 1, 5)[:, None] * along, *footing.starting_box(box))
    narrowed = top.width @ (np.eye(len(slopes)) - (1 - GIVE / np.hypot(1, GIVE)) * np.outer(slopes, slopes))
    start = Summit(guesses[height(guesses).argmax()], narrowed, top.curvature)
    if choice.noiseless:
        found = climb_smooth(height, start, box, measure=False)
    else:
        found = climb_noisy(height, start, box, footing.widest, rng)
    side = replace(
        side,
        aims=(*side.aims, aim),
        positions=(*side.positions, found.position),
        runs=side.runs + found.runs + REPEATS,
        logliks=(*side.logliks, terrain.precise(found.position, REPEATS, rng, executor)[0]),
    )
    falls, exact = side.falls, choice.noiseless
    reached = measure(terrain, side.name, np.array(side.positions[-2:]))
    # A quantity that barely moves because the likelihood falls steeply has not reached the end of its range.
    still = abs(reached[1] - reached[0]) < 0.03 * side.error and falls[-1] - falls[-2] < NEAR[exact]
    stalled = bool(falls.max() < END and still)
    given_up = len(falls) > MOST_POINTS[exact] or (falls.max() < END and aim > FURTHEST)
    return replace(side, done=bool(abs(falls[-1] - END) < NEAR[exact] or stalled or given_up), stalled=stalled)


def _bracket(side: Side) -> tuple[int, int | None]:
    """The points on either side of the interval's end, if it has been passed."""
    order, falls = np.argsort(side.aims), side.falls
    beyond = np.flatnonzero(falls[order] >= END)
    return (order[beyond[0] - 1], order[beyond[0]]) if len(beyond) else (order[-1], None)


def _next_aim(side: Side) -> float:
    (inside, outside), aims, falls = _bracket(side), side.aims, side.falls
    if len(aims) == 1:
        return END * (1 + GIVE**2)
    if outside is None:
        return aims[inside] * min(1.03 * END / max(falls[inside], 1e-9), 2.5)
    share = (END - falls[inside]) / min(falls[outside] - falls[inside], 10.0)
    return aims[inside] + float(np.clip(share, 0.02, 0.98)) * (aims[outside] - aims[inside])


def interval_end(terrain: Terrain, side: Side) -> float | None:
    """The quantity's value where the profile has fallen enough, or None if it never does."""
    (inside, outside), falls = _bracket(side), side.falls
    if outside is None:
        if falls[inside] < END - NEAR[terrain.choice.noiseless]:
            return None
        inside, outside = 0, inside
    share = (END - falls[inside]) / (falls[outside] - falls[inside])
    ends = np.array([side.positions[inside], side.positions[outside]])
    if side.name in terrain.model.parameters.free:
        position = np.clip([1 - share, share] @ ends, *terrain.box())
        return float(terrain.model.quantities(terrain.values(position[None]))[side.name][0])
    return float([1 - share, share] @ measure(terrain, side.name, ends))
