"""Parameters that capture histories cannot tell apart, found from the rank of the model's derivatives.

The method is the numerical one of Gimenez and others (2004), *Methods for investigating parameter redundancy*. With
J = d log P(history) / d theta as [parameter, node of the tree], a direction v is redundant if v' J = 0.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from headcount.engine.streams import generator
from headcount.likelihood.captures import HistoryLikelihood
from headcount.likelihood.choice import Filter
from headcount.model.formulas.expressions import Parameter, find
from headcount.phrases import listed

# A central difference with this relative step is good to about its square, and FLAT is a hundred times that. The
# others are judgements. All decide only what is said.
NUDGE, FLAT, INVOLVED, TRIES = 1e-4, 1e-6, 1e-4, 4
MOST_NUMBERS = 50_000_000


def confounding_warnings(likelihood: HistoryLikelihood, draws: np.ndarray) -> list[str]:
    """`draws` are [draw, parameter], from a fit."""
    model = likelihood.model
    in_priors = find(Parameter, *(part for prior in model.parameters.priors.values() for part in prior.parts))
    used = {leaf.name for leaf in find(Parameter, *model.dynamics)} - {leaf.name for leaf in in_priors}
    names = [name for name in model.parameters.free if name in used]
    if not names or len(names) * len(likelihood.tree.nodes) > MOST_NUMBERS:
        return []
    columns = [model.parameters.index[name] for name in names]
    tries = [_flat_directions(likelihood, point, columns) for point in _ordinary_points(likelihood, draws)]
    found = [item for item in tries if item is not None]
    if not found:
        return []
    # The rank can only be too low, at a special point.
    point, flat, sizes = min(found, key=lambda item: np.trace(item[1]))
    warnings, (_, cluster) = [], connected_components(np.abs(flat) > INVOLVED)
    if unseen := [name for name, size in zip(names, sizes, strict=True) if not size]:
        warnings.append(f"No history depends on {listed(unseen)}, so the data say nothing there.")
    for label in np.flatnonzero(np.bincount(cluster) > 1):
        members = np.flatnonzero(cluster == label)
        direction = np.zeros(len(point))
        direction[np.array(columns)[members]] = flat[members, members[0]] / sizes[members]
        tied = [names[member] for member in members]
        if _trades_last_moves_for_sightings(likelihood, point, direction):
            warnings.append(_product_warning(likelihood, tied, point, direction, draws))
        else:
            warnings.append(
                f"The histories cannot tell {listed(tied)} apart: other values of them fit just as well, and only "
                "their priors part them. Unless they make a random effect, fix one or let it share another's value."
            )
    return warnings


def _ordinary_points(likelihood: HistoryLikelihood, draws: np.ndarray) -> np.ndarray:
    """Away from the bounds, where an estimate may lie, and from the coincidences of equal values."""
    parameters, rng = likelihood.model.parameters, generator(0, "confounding")
    low, high = np.quantile(parameters.unconstrain(parameters.draw(rng, 400)), [0.3, 0.7], axis=0)
    centre = np.clip(np.median(parameters.unconstrain(draws), axis=0), low, high)
    jitter = rng.uniform(-0.3, 0.3, (TRIES, len(low))) * np.minimum(high - low, 1) * 0.2 ** np.arange(TRIES)[:, None]
    return np.vstack([parameters.constrain(centre + jitter)[0], draws[:1]])


def _flat_directions(
    likelihood: HistoryLikelihood, point: np.ndarray, columns: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The point, the projection onto the directions that change no history's chance, and each parameter's effect."""
    widths = NUDGE * np.maximum(np.abs(point[columns]), 1e-3)
    nudges = np.eye(len(point))[columns] * widths[:, None]
    values = np.vstack([point + nudges, point - nudges])
    logs = likelihood.by_node(Filter("exact", 1), values, np.zeros(len(values), np.uint64))
    if not np.isfinite(logs).all():
        return None
    changes = logs[: len(columns)] - logs[len(columns) :]
    slopes = np.where(np.abs(changes) > 1e-14, changes, 0) / (2 * widths[:, None])
    sizes = np.linalg.norm(slopes, axis=1)
    slopes /= np.where(sizes > 0, sizes, 1)[:, None]
    curvatures, axes = np.linalg.eigh(slopes @ slopes.T)
    flat = axes[:, curvatures < FLAT**2]
    return point, flat @ flat.T, sizes


def _trades_last_moves_for_sightings(likelihood: HistoryLikelihood, point: np.ndarray, direction: np.ndarray) -> bool:
    """Whether going that way changes the moves and the sightings of the last step, and nothing before it."""
    chances = likelihood.individual.chances(np.array([point, point + NUDGE * direction / np.abs(direction).max()]))
    for table in (chances.transition, chances.detection):
        change = np.nan_to_num(np.abs(table[-1] - table[0])).reshape(table.shape[1], -1).max(axis=1, initial=0)
        change = np.broadcast_to(change, likelihood.captures.occasions)
        if not change[-1] > 1e3 * change[1:-1].max(initial=0):
            return False
    return True


def _product_warning(
    likelihood: HistoryLikelihood, names: list[str], point: np.ndarray, direction: np.ndarray, draws: np.ndarray
) -> str:
    columns = [likelihood.model.parameters.index[name] for name in names]
    relative, figure = direction[columns] / point[columns], ""
    if abs(relative.sum()) < 1e-3 * np.abs(relative).max() and len(names) == 2:  # they are the probabilities
        figure = f" {' * '.join(names)} is about {np.median(draws[:, columns].prod(axis=1)):.3f}."
    return (
        f"The last survival and capture probabilities, through {listed(names)}, are known only as a product: no later "
        f"occasion shows who was alive but unseen.{figure} Do not read them one by one; to part them, fix one or let "
        "it share an earlier value."
    )
