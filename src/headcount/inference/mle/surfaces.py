"""The log likelihood on a grid of two parameters, with the rest at their estimates, for the report."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from headcount.errors import InputError
from headcount.inference.mle.objective import Objective
from headcount.inference.mle.optimisation import Optimum
from headcount.inference.mle.profiles import Z_95, HalfProfile
from headcount.phrases import suggest

GRID = 21


@dataclass(frozen=True)
class Surface:
    """`axes` is [axis, place], and `loglik` is [one, other]."""

    names: tuple[str, ...]
    axes: np.ndarray
    loglik: np.ndarray


def read_pairs(option: object, free: Sequence[str]) -> list[tuple[int, int]]:
    pairs = []
    for pair in [] if option in ("auto", "none") else str(option).split():
        one, _, other = pair.partition(":")
        if not other or one == other:
            raise InputError(f"the option surfaces: write {pair!r} as two parameters with a colon between them.")
        for name in {one, other} - set(free):
            raise InputError(f"the option surfaces: {name!r} is not a free parameter. {suggest(name, free)}")
        pairs.append((free.index(one), free.index(other)))
    return pairs


def most_correlated(optimum: Optimum) -> list[tuple[int, int]]:
    rows = optimum.root / np.linalg.norm(optimum.root, axis=1, keepdims=True)
    return sorted(itertools.combinations(range(len(rows)), 2), key=lambda pair: -abs(rows[pair[0]] @ rows[pair[1]]))


def draw_surface(objective: Objective, centre: Optimum, halves: Sequence[HalfProfile], pair: Sequence[int]) -> Surface:
    """Over about three standard errors each way, or as far as the profiles say that the likelihood holds up."""
    (lower, upper), spread = objective.bounds, 3 * np.linalg.norm(centre.root, axis=1)
    position, names = np.tile(centre.position, (GRID, GRID, 1)), tuple(objective.free[column] for column in pair)
    for axis, column in enumerate(pair):
        ends = centre.position[column] + np.array([-1, 1]) * spread[column]
        for half in halves:
            if half.name == names[axis] and half.root_deviance.max() > Z_95 / 2:
                nearest = half.positions[np.abs(half.root_deviance - Z_95).argmin()][column]
                ends[int(half.direction > 0)] = 1.3 * nearest - 0.3 * centre.position[column]
        line = np.linspace(max(ends[0], lower[column]), min(ends[1], upper[column]), GRID)
        position[..., column] = line[None] if axis else line[:, None]
    flat = position.reshape(GRID * GRID, -1)
    one, other = map(objective.quantities(flat).__getitem__, names)
    return Surface(names, np.array([one[::GRID], other[:GRID]]), objective(flat).reshape(GRID, GRID))


def surfaces_group(surfaces: Sequence[Surface]) -> dict[str, xr.Dataset]:
    """The group of posterior.nc."""
    variables = {
        "name": (("surface", "axis"), [surface.names for surface in surfaces]),
        "value": (("surface", "axis", "place"), [surface.axes for surface in surfaces]),
        "loglik": (("surface", "one", "other"), [surface.loglik for surface in surfaces]),
    }
    return {"surfaces": xr.Dataset(variables)} if surfaces else {}
