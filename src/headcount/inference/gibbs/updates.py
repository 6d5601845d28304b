"""New parameters given each chain's hidden path x. Positions z are [chain, parameter], in the unbounded space.

A parameter is conjugate if, along it, log p(z, x, y) = a T1(z) + b T2(z) + c for the sufficient statistics T of a beta,
gamma or normal. Three probes settle a, b and c, and two more test the form, so it needs no rule for each kind of model.
A conjugate draw still passes the Metropolis-Hastings test: that always accepts it if the form is right, and mends it if
not. The other parameters move together, by a multiple-proposal step (Tjelmeland, 2004).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# From positions as [chain, trial, parameter] to log densities as [chain, trial].
LogJoint = Callable[[np.ndarray], np.ndarray]
FAMILIES = ("beta", "gamma", "normal")
# Quantiles of the posterior, and a relative error that is far above rounding.
PROBES, MISFIT = (0.1, 0.5, 0.9, 0.3, 0.7), 1e-7
# Judgements that affect only mixing: each trial costs a density of the path, and the step is in posterior sds.
TRIALS, HESSIAN_STEP = 8, 0.02


@dataclass(frozen=True)
class Conjugate:
    column: int
    family: str
    # Three positions at which the density settles the family's two arguments.
    probes: np.ndarray


@dataclass(frozen=True)
class Updates:
    """`root` is [parameter, direction]: the shape of the joint steps of the parameters that are not conjugate."""

    conjugates: tuple[Conjugate, ...]
    root: np.ndarray


def plan_updates(log_joint: LogJoint, position: np.ndarray, sample: np.ndarray) -> Updates:
    """`sample` is [draw, parameter], roughly from the posterior."""
    spread, found = sample.std(axis=0) + 1e-9, []
    for column in range(position.shape[1]):
        probes = np.quantile(sample[:, column], PROBES)
        logs = log_joint(_along(position, column, np.tile(probes, (len(position), 1))))
        family = next((family for family in FAMILIES if _fits(family, probes, logs)), None)
        found += [Conjugate(column, family, probes[:3])] if family else []
    rest = [column for column in range(position.shape[1]) if column not in {item.column for item in found}]
    return Updates(tuple(found), _step_shape(log_joint, position, np.eye(len(spread))[rest] * spread))


def update(log_joint: LogJoint, position: np.ndarray, updates: Updates, rng: np.random.Generator) -> np.ndarray:
    for conjugate in updates.conjugates:
        position = _draw_conjugate(log_joint, position, conjugate, rng)
    return _step_jointly(log_joint, position, updates.root, rng) if updates.root.shape[1] else position


def _along(position: np.ndarray, column: int, trials: np.ndarray) -> np.ndarray:
    moved = np.repeat(position[:, None], trials.shape[1], axis=1)
    moved[:, :, column] = trials
    return moved


def _basis(family: str, z: np.ndarray) -> np.ndarray:
    """The family's log density is linear in these. A beta variable is expit(z), and a gamma one exp(z)."""
    if family == "beta":
        return np.stack([-np.logaddexp(0, -z), -np.logaddexp(0, z), np.ones_like(z)], axis=-1)
    return np.stack([z, -np.exp(np.minimum(z, 700)) if family == "gamma" else -z * z / 2, np.ones_like(z)], axis=-1)


def _natural_parameters(family: str, probes: np.ndarray, logs: np.ndarray) -> np.ndarray:
    return logs @ np.linalg.inv(_basis(family, probes)).T


def _fits(family: str, probes: np.ndarray, logs: np.ndarray) -> bool:
    if not np.isfinite(logs).all() or np.linalg.cond(_basis(family, probes[:3])) > 1e10:
        return False
    predicted = _natural_parameters(family, probes[:3], logs[:, :3]) @ _basis(family, probes).T
    return bool(np.abs(predicted - logs).max() < MISFIT * (1 + np.ptp(logs, axis=1).max()))


def _draw_conjugate(
    log_joint: LogJoint, position: np.ndarray, conjugate: Conjugate, rng: np.random.Generator
) -> np.ndarray:
    family, now = conjugate.family, position[:, conjugate.column]
    logs = log_joint(_along(position, conjugate.column, np.tile(conjugate.probes, (len(now), 1))))
    with np.errstate(all="ignore"):
        arguments = _natural_parameters(family, conjugate.probes, logs)
        proper = np.isfinite(arguments).all(axis=1) & (arguments[:, 1] > 0)
        arguments[~(proper & ((arguments[:, 0] > 0) | (family == "normal")))] = 1.0
        first, second = arguments[:, 0], arguments[:, 1]
        if family == "normal":
            new = rng.normal(first / second, second**-0.5)
        else:
            new = np.log(rng.gamma(first) / (rng.gamma(second) if family == "beta" else second))
        both = np.column_stack([now, new])
        trials = _along(position, conjugate.column, both)
        excess = log_joint(trials) - np.einsum("ctk,ck->ct", _basis(family, both), arguments)
        accepted = -rng.exponential(size=len(now)) < excess[:, 1] - excess[:, 0]
    return np.where(accepted[:, None], trials[:, 1], position)


def _step_shape(log_joint: LogJoint, position: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """From the curvature given the paths, along `axes` that are each one posterior sd long."""
    count = len(axes)
    if not count:
        return axes.T
    corners = [one * axes[:, None] + other * axes[None] for one, other in ((1, 1), (1, -1), (-1, 1), (-1, -1))]
    logs = log_joint(position[:, None] + HESSIAN_STEP * np.reshape(corners, (1, -1, axes.shape[1])))
    with np.errstate(invalid="ignore"):
        differences = np.einsum("ckij,k->cij", logs.reshape(-1, 4, count, count), [1, -1, -1, 1])
    curvatures = -differences / (2 * HESSIAN_STEP) ** 2
    usable = [np.eye(count), *curvatures[np.isfinite(curvatures).all(axis=(1, 2))]]
    sizes, directions = np.linalg.eigh(np.mean(usable, axis=0))
    return axes.T @ directions / np.sqrt(np.maximum(sizes, 1.0))


def _step_jointly(log_joint: LogJoint, position: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose among the present point and several around a shared centre, by their densities (Tjelmeland, 2004)."""
    chains, directions = len(position), root.shape[1]
    scale = 2 / directions**0.5 * np.exp(rng.uniform(-1.0, 0.5, (chains, 1, 1)))
    offsets = scale * rng.standard_normal((chains, TRIALS, directions)) @ root.T
    trials = position[:, None] + (offsets - offsets[:, :1])
    chosen = (log_joint(trials) + rng.gumbel(size=(chains, TRIALS))).argmax(axis=1)
    return trials[np.arange(chains), chosen]
