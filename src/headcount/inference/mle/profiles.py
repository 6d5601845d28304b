"""Profile likelihood intervals, for parameters and derived quantities alike. Positions are [point, free parameter].

Whatever maximises the log likelihood less a quadratic penalty on a quantity g lies on the profile of g:

    l(z) - ((g(z) - g_max - direction target se) / (PENALTY_SD se))^2 / 2

So no constraint is needed. The target moves, by secants, until the root deviance sqrt(2 (l_max - l)) is 1.96, which
ends a 95% interval (Wilks, 1938). For a quadratic l that target is 1.96 (1 + PENALTY_SD^2), which is tried first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from headcount.inference.mle.objective import Key, Objective
from headcount.inference.mle.optimisation import Optimum
from headcount.inference.mle.starting_points import ProfileStart
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator
from headcount.parallel.executor import Executor

Z_95 = 1.959964
# Judgements. A tighter penalty lands nearer its target and is harder to maximise, and more repeats cost their runs.
PENALTY_SD, REPEATS = 0.5, 24
# By whether the likelihood is exact: how near the end is near enough, and the most points to try. Judgements: the
# end is then interpolated, so these trade runs against a small error of second order.
NEAR, MOST_POINTS = {True: 0.003, False: 0.2}, {True: 16, False: 6}
# A profile that has not fallen so many standard errors from the maximum is taken never to. A judgement.
FURTHEST = 40.0


@dataclass(frozen=True)
class HalfProfile:
    """One half of a profile. Its first point is the maximum. `targets` are in standard errors from there."""

    name: str
    direction: int
    se: float
    targets: tuple[float, ...]
    positions: tuple[np.ndarray, ...]
    logliks: tuple[float, ...]
    runs: int = 0
    done: bool = False
    # Whether the quantity would go no further.
    stalled: bool = False

    @property
    def root_deviance(self) -> np.ndarray:
        return np.sqrt(2 * np.maximum(self.logliks[0] - np.array(self.logliks), 0.0))


def _quantity(objective: Objective, name: str, position: np.ndarray) -> np.ndarray:
    """A parameter's coordinate, on whose scale its profile is nearest a parabola; or a derived quantity's value."""
    return position[:, objective.free.index(name)] if name in objective.free else objective.quantities(position)[name]


def _gradient(objective: Objective, name: str, centre: Optimum) -> np.ndarray:
    """How the quantity changes along each column of the covariance's root."""
    ahead, behind = (_quantity(objective, name, centre.position + step * centre.root.T) for step in (1e-3, -1e-3))
    return (ahead - behind) / 2e-3


def begin_profile(objective: Objective, name: str, centre: Optimum, loglik: float) -> list[HalfProfile]:
    se = float(np.linalg.norm(_gradient(objective, name, centre)))
    upper = HalfProfile(name, 1, se, (0.0,), (centre.position,), (loglik,), done=not 0 < se < np.inf)
    return [replace(upper, direction=-1), upper]


def add_point(
    likelihood: Estimator, task: tuple[Filter, Key, HalfProfile, ProfileStart], executor: Executor | None = None
) -> HalfProfile:
    choice, key, half, start = task
    objective, centre = Objective(likelihood, choice, (*key, len(half.targets)), executor), start.centre
    target, gradient = _next_target(half), _gradient(objective, half.name, centre) / half.se
    goal = _quantity(objective, half.name, centre.position[None])[0] + half.direction * target * half.se

    def penalised(position: np.ndarray) -> np.ndarray:
        gap = (_quantity(objective, half.name, position) - goal) / (PENALTY_SD * half.se)
        return np.where(np.isfinite(gap), objective(position) - gap**2 / 2, -np.inf)

    # Start from the nearest point inside the interval, or from there along the ridge if that is higher.
    nearest = max((at for at, other in enumerate(half.targets) if other < target), key=half.targets.__getitem__)
    along = half.direction * (target - half.targets[nearest]) / (1 + PENALTY_SD**2) * centre.root @ gradient
    guesses = np.clip(half.positions[nearest] + np.linspace(0, 1, 5)[:, None] * along, *start.within(objective.bounds))
    shrink = np.eye(len(gradient)) - (1 - PENALTY_SD / np.hypot(1, PENALTY_SD)) * np.outer(gradient, gradient)
    first = Optimum(guesses[penalised(guesses).argmax()], centre.root @ shrink, centre.information)
    found = objective.maximise(first, start.largest_sd, REPEATS, penalised=penalised)
    targets, positions = (*half.targets, target), (*half.positions, found.position)
    runs = half.runs + found.optimum.runs + REPEATS
    half = replace(half, targets=targets, positions=positions, logliks=(*half.logliks, found.loglik), runs=runs)
    roots, exact = half.root_deviance, choice.noiseless
    reached = _quantity(objective, half.name, np.array(half.positions[-2:]))
    # A quantity that barely moves because the likelihood falls steeply has not reached the end of its range.
    still = abs(reached[1] - reached[0]) < 0.03 * half.se and roots[-1] - roots[-2] < NEAR[exact]
    stalled = bool(roots.max() < Z_95 and still)
    given_up = len(roots) > MOST_POINTS[exact] or (roots.max() < Z_95 and target > FURTHEST)
    return replace(half, done=bool(abs(roots[-1] - Z_95) < NEAR[exact] or stalled or given_up), stalled=stalled)


def _bracket(half: HalfProfile) -> tuple[int, int | None]:
    """The points on either side of the interval's end, if it has been passed."""
    order, roots = np.argsort(half.targets), half.root_deviance
    beyond = np.flatnonzero(roots[order] >= Z_95)
    return (order[beyond[0] - 1], order[beyond[0]]) if len(beyond) else (order[-1], None)


def _next_target(half: HalfProfile) -> float:
    (inside, outside), targets, roots = _bracket(half), half.targets, half.root_deviance
    if len(targets) == 1:
        return Z_95 * (1 + PENALTY_SD**2)
    if outside is None:
        return targets[inside] * min(1.03 * Z_95 / max(roots[inside], 1e-9), 2.5)
    share = (Z_95 - roots[inside]) / min(roots[outside] - roots[inside], 10.0)
    return targets[inside] + float(np.clip(share, 0.02, 0.98)) * (targets[outside] - targets[inside])


def interval_end(objective: Objective, half: HalfProfile) -> float | None:
    """The quantity's value where the profile has fallen enough, or None if it never does."""
    (inside, outside), roots = _bracket(half), half.root_deviance
    if outside is None:
        if roots[inside] < Z_95 - NEAR[objective.choice.noiseless]:
            return None
        inside, outside = 0, inside
    share = (Z_95 - roots[inside]) / (roots[outside] - roots[inside])
    ends = np.array([half.positions[inside], half.positions[outside]])
    if half.name in objective.free:
        position = np.clip([1 - share, share] @ ends, *objective.bounds)
        return float(objective.quantities(position[None])[half.name][0])
    return float([1 - share, share] @ _quantity(objective, half.name, ends))


def profiles_group(objective: Objective, halves: Sequence[HalfProfile]) -> dict[str, xr.Dataset]:
    """The group of posterior.nc."""
    columns = {
        "name": [half.name for half in halves for _ in half.targets],
        "value": [value for half in halves for value in objective.quantities(np.array(half.positions))[half.name]],
        "loglik": [loglik for half in halves for loglik in half.logliks],
    }
    return {"profiles": xr.Dataset({key: ("point", column) for key, column in columns.items()})} if halves else {}
