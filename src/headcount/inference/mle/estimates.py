"""What a maximum says: estimates, standard errors, intervals, surfaces, and how far each can be trusted."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from headcount.engine.streams import generator, run_seeds
from headcount.inference.mle.climbing import Summit
from headcount.inference.mle.peaks import Footing, Peak
from headcount.inference.mle.profiles import END, REPEATS, Side, interval_end
from headcount.inference.mle.terrain import Terrain
from headcount.inference.sampler import Posterior
from headcount.parallel.executor import Executor
from headcount.phrases import listed

GRID, PATHS = 21, 400
# By whether the likelihood is exact: a direction is flat if it bends less than this, against its parameters' own bends.
FLAT = {True: 1e-5, False: 1e-3}
# Another peak matters if it is within this of the highest, with a valley this deep between them.
RIVAL_GAP, VALLEY = 3.0, 0.5


@dataclass(frozen=True)
class Surface:
    """The log likelihood over two parameters, as [one, other], with the rest at their estimates."""

    names: tuple[str, ...]
    axes: np.ndarray
    loglik: np.ndarray


def most_correlated(top: Summit) -> list[tuple[int, int]]:
    rows = top.width / np.linalg.norm(top.width, axis=1, keepdims=True)
    return sorted(itertools.combinations(range(len(rows)), 2), key=lambda pair: -abs(rows[pair[0]] @ rows[pair[1]]))


def draw_surface(
    terrain: Terrain,
    top: Summit,
    sides: Sequence[Side],
    pair: tuple[int, int],
    rng: np.random.Generator,
    executor: Executor,
) -> Surface:
    """Over about three standard errors each way, or as far as the profiles say that the likelihood holds up."""
    parameters, box, spread = terrain.model.parameters, terrain.box(), 3 * np.linalg.norm(top.width, axis=1)
    position, places = np.tile(top.position, (GRID, GRID, 1)), []
    for axis, column in enumerate(pair):
        ends = top.position[column] + np.array([-1, 1]) * spread[column]
        for side in sides:
            if side.name == parameters.free[column] and side.falls.max() > END / 2:
                nearest = side.positions[np.abs(side.falls - END).argmin()][column]
                ends[int(side.direction > 0)] = 1.3 * nearest - 0.3 * top.position[column]
        line = np.linspace(max(ends[0], box[0][column]), min(ends[1], box[1][column]), GRID)
        position[..., column] = line[None] if axis else line[:, None]
        places.append(parameters.index[parameters.free[column]])
    flat = position.reshape(GRID * GRID, -1)
    values = terrain.values(flat).reshape(GRID, GRID, -1)
    axes = np.array([values[:, 0, places[0]], values[0, :, places[1]]])
    loglik = terrain.loglik(flat, rng, executor).reshape(GRID, GRID)
    return Surface(tuple(parameters.free[column] for column in pair), axes, loglik)


@dataclass(frozen=True)
class Shape:
    """The hill's top: which parameters lie at an end of their range, a root of the covariance, and flat directions."""

    at_edge: np.ndarray
    root: np.ndarray
    flat: np.ndarray


def _shape(terrain: Terrain, top: Summit, at_edge: np.ndarray) -> Shape:
    scale, own = np.linalg.norm(top.width, axis=1), np.diag(top.curvature)
    units = np.diag(1 / np.sqrt(np.maximum(own, FLAT[terrain.choice.noiseless] * 100 / scale**2)))[:, ~at_edge]
    bends, axes = np.linalg.eigh(units.T @ top.curvature @ units)
    bent = bends > FLAT[terrain.choice.noiseless]
    return Shape(at_edge, units @ axes[:, bent] / np.sqrt(bends[bent]), units @ axes[:, ~bent])


def describe_maximum(
    terrain: Terrain,
    top: Peak,
    footing: Footing,
    peaks: Sequence[Peak],
    sides: Sequence[Side],
    surfaces: Sequence[Surface],
    seed: int,
) -> Posterior:
    model, position, rng = terrain.model, top.summit.position, generator(seed, "maximum")
    free, shape, values = (
        model.parameters.free,
        _shape(terrain, top.summit, footing.edges != 0),
        terrain.values(position[None]),
    )
    figures, open_ended = _figures(terrain, top.summit, shape, sides)
    higher = max((max(side.logliks) for side in sides), default=-math.inf) > top.loglik + top.margin
    converged = top.summit.settled and not higher and all(side.done for side in sides)
    warnings = _doubts(terrain, shape, figures, open_ended) + _rivals(terrain, top, peaks, rng)
    if not converged:
        warnings.insert(0, (
            "The search for the maximum or its intervals has not converged, so do not rely on these figures. Use "
            f"{'' if terrain.choice.noiseless else 'more particles or '}a larger --budget, or fit a posterior."
        ))  # fmt: skip
    outcomes = terrain.likelihood.estimate(terrain.choice, np.repeat(values, 8, axis=0), run_seeds(rng, 8)).outcomes
    summary = {
        "parameters": {name: figures[name] for name in free},
        "derived": {name: row for name, row in figures.items() if name not in free},
        "loglik": top.loglik,
        "loglik_se": math.nan if top.noisy else top.error,
        **_criteria(top.loglik, len(free) - shape.flat.shape[1], model.data.sample_size),
    }
    check = f", with a Monte Carlo error of {top.error:.2g} in fresh runs at that point" if top.error else ""
    if top.noisy:
        check = ", though fresh runs there were too noisy for a Monte Carlo error"
        warnings.append("The runs at the maximum are so noisy that its log likelihood has no standard error.")
    intervals = "profile likelihood intervals" if sides else "1.96 standard errors each way, on an unbounded scale"
    explanation = (
        f"The likelihood was climbed from {len(peaks)} of the best points that a search found. Its log is "
        f"{top.loglik:.4f} at the top{check}. Standard errors come from its curvature there, and the intervals are "
        f"{intervals}. Of the priors, only their ranges were used. Hidden states are those at the estimates, so their "
        f"bands leave out the estimates' own uncertainty. {terrain.choice.description}"
    )
    warnings += terrain.likelihood.describe_outcomes(terrain.choice, outcomes)
    return Posterior(
        np.tile(values, (1, PATHS, 1)), converged, warnings, {"starts": len(peaks)}, [explanation], summary=summary,
        choice=terrain.choice, seeds=run_seeds(rng, PATHS)[None], groups=_groups(terrain, sides, surfaces),
    )  # fmt: skip


def _figures(terrain: Terrain, top: Summit, shape: Shape, sides: Sequence[Side]) -> tuple[dict[str, Any], list[str]]:
    """Each quantity's row, and those whose intervals the data leave open at some end."""

    def at(position: np.ndarray) -> dict[str, np.ndarray]:
        return terrain.model.quantities(terrain.values(position))

    def slopes(columns: np.ndarray) -> dict[str, float]:
        ahead, behind = at(top.position + 1e-4 * columns.T), at(top.position - 1e-4 * columns.T)
        return {name: float(np.linalg.norm(ahead[name] - behind[name])) / 2e-4 for name in ahead}

    free, errors, drifts = terrain.model.parameters.free, slopes(shape.root), slopes(shape.flat)
    spread = END * np.linalg.norm(shape.root, axis=1)
    wald, limits = (
        at(np.clip(top.position + np.array([[-1], [1]]) * spread, *terrain.box())),
        at(np.array(terrain.box())),
    )
    figures, open_ended = {}, []
    for name, (estimate,) in at(top.position[None]).items():
        known = drifts[name] < 0.01 * errors[name]
        error = errors[name] if known else math.nan
        ends = list(wald[name] + 0 * error) if name in free else [estimate - END * error, estimate + END * error]
        for side in sides:
            if side.name == name and len(side.aims) > 1:
                which, end = int(side.direction > 0), interval_end(terrain, side)
                open_ended += [name] * (end is None and side.done and name not in open_ended)
                furthest = limits[name][which] if name in free else at(side.positions[-1][None])[name][0]
                unreached = round(furthest, 9) if side.stalled or (name in free and side.done) else math.nan
                ends[which] = unreached if end is None else end
        figures[name] = {"estimate": float(estimate), "se": error, "lower": float(ends[0]), "upper": float(ends[1])}
    return figures, open_ended


def _doubts(terrain: Terrain, shape: Shape, figures: dict[str, Any], open_ended: list[str]) -> list[str]:
    free, warnings = terrain.model.parameters.free, []
    edge = [name for name, lies in zip(free, shape.at_edge, strict=True) if lies]
    flat = [name for name in free if math.isnan(figures[name]["se"]) and name not in edge]
    loose = [name for name in open_ended if name in free and name not in (*edge, *flat)]
    if edge:
        warnings.append(
            f"For {listed(edge)} the likelihood is highest at the end of the range that the prior allows, where a "
            "standard error means nothing. Go by the interval."
        )
    if flat:
        how = "are known only in combination, if at all" if len(flat) > 1 else "cannot be estimated"
        warnings.append(
            f"{listed(flat)} {how}: the likelihood is flat there, so other values fit as well as those shown. Fix a "
            "parameter with --set, or report a combination under [derived]."
        )
    if loose:
        warnings.append(
            f"The data put no bound on {listed(loose)} on one side or both: the interval runs to the range's end."
        )
    return warnings


def _rivals(terrain: Terrain, top: Peak, peaks: Sequence[Peak], rng: np.random.Generator) -> list[str]:
    best = top.summit.position
    for peak in peaks:
        other = peak.summit.position
        near = peak.loglik > top.loglik - RIVAL_GAP
        if near and terrain.precise((best + other) / 2, REPEATS, rng)[0] < min(peak.loglik, top.loglik) - VALLEY:
            found = terrain.model.quantities(terrain.values(other[None]))
            place = ", ".join(f"{name} = {found[name][0]:.3g}" for name in terrain.model.parameters.free[:8])
            return [
                f"The likelihood may have several modes: a separate climb ended nearly as high ({peak.loglik:.2f}) "
                f"at {place}, with lower ground between. The intervals describe the highest alone. Fit a posterior to "
                "weigh them."
            ]
    return []


def _criteria(loglik: float, count: int, sample_size: int | None) -> dict[str, float]:
    """Akaike's criterion, counting only the parameters that the data can tell apart."""
    criteria = {"estimable_parameters": count, "aic": 2 * count - 2 * loglik}
    if sample_size is not None and sample_size > count + 1:
        criteria["aicc"] = criteria["aic"] + 2 * count * (count + 1) / (sample_size - count - 1)
    return criteria


def _groups(terrain: Terrain, sides: Sequence[Side], surfaces: Sequence[Surface]) -> dict[str, xr.Dataset]:
    names = [side.name for side in sides for _ in side.aims]
    values = [terrain.model.quantities(terrain.values(np.array(side.positions)))[side.name] for side in sides]
    groups = {}
    if sides:
        columns = {
            "name": names,
            "value": np.concatenate(values),
            "loglik": np.concatenate([side.logliks for side in sides]),
        }
        groups["profiles"] = xr.Dataset({key: ("point", column) for key, column in columns.items()})
    if surfaces:
        groups["surfaces"] = xr.Dataset(
            {
                "name": (("surface", "axis"), [surface.names for surface in surfaces]),
                "value": (("surface", "axis", "place"), [surface.axes for surface in surfaces]),
                "loglik": (("surface", "one", "other"), [surface.loglik for surface in surfaces]),
            }
        )
    return groups
