"""How far a run's summaries s lie from the data's. Summaries are [run, summary], and positions z [run, parameter].

    distance^2 = |C^-1 B' D (s - observed)|^2 / parameters + PLAIN_WEIGHT |D (s - observed)|^2 / summaries

D divides by each summary's median absolute deviation (Prangle, 2017), times the 1.48 that makes it a normal's sd. B is
the ridge regression of z on D s (Fearnhead and Prangle, 2012), and C C' the covariance of its residuals.
"""

from __future__ import annotations

import numpy as np

# What all the summaries count for, against those that were learnt from them. A judgement: at 0 a run need
# not resemble the data, and near 1 the uninformative summaries force a wide tolerance.
PLAIN_WEIGHT = 0.1
# A regression needs this many runs for each summary. It, the clip in sds and the ridge are judgements, which give up
# a little fit for safety from outliers and collinear summaries.
RUNS_PER_SUMMARY = 5
CLIP, RIDGE = 6.0, 1e-2
DISTANCES = ("learnt", "scaled", "euclidean")


def learn_distance(position: np.ndarray, summaries: np.ndarray, units: np.ndarray, kind: str) -> np.ndarray:
    """A matrix that takes differences of summaries to a space in which the distance is Euclidean.

    Summaries are scaled by their present spread (Prangle, 2017), and those in the same `units` alike, lest one that
    hardly varies outweigh the rest. The regression of each parameter on them all then picks out the few directions
    that inform it (Fearnhead and Prangle, 2012), where a near miss is far likelier than in all at once. The others
    keep a little weight, so that a run must still resemble the data.
    """
    centre, count = np.median(summaries, axis=0), summaries.shape[1]
    if kind == "euclidean":
        return np.eye(count)
    gaps = np.abs(summaries - centre)
    spread = 1.48 * np.median(gaps, axis=0)
    spread = np.where(spread > 0, spread, np.sqrt(np.mean(gaps**2, axis=0)))
    spread = np.sqrt(np.bincount(units, spread**2) / np.bincount(units))[units]
    plain = np.diag(1 / np.where(spread > 0, spread, np.inf))
    if kind == "scaled" or len(summaries) < RUNS_PER_SUMMARY * (count + 1):
        return plain / np.sqrt(count)
    inputs = np.clip((summaries - centre) @ plain, -CLIP, CLIP)
    inputs, targets = inputs - inputs.mean(axis=0), position - position.mean(axis=0)
    slopes = np.linalg.solve(inputs.T @ inputs + RIDGE * len(inputs) * np.eye(count), inputs.T @ targets)
    # In units of what the regression leaves unexplained, which is about the posterior's own spread.
    left = targets - inputs @ slopes
    unexplained = left.T @ left / len(left) + np.diag(1e-6 * targets.var(axis=0) + 1e-300)
    learnt = np.linalg.solve(np.linalg.cholesky(unexplained), slopes.T).T
    return np.hstack([plain @ learnt / np.sqrt(position.shape[1]), plain * np.sqrt(PLAIN_WEIGHT / count)])


def widening(position: np.ndarray, summaries: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each parameter, the factor by which the tolerance widens its posterior, as far as a regression can tell.

    With a tolerance of 0 the accepted runs' summaries would say nothing more about their parameters.
    """
    weights = weights / weights.sum()
    inputs, targets = ((array - weights @ array) * np.sqrt(weights)[:, None] for array in (summaries, position))
    sizes = np.linalg.norm(inputs, axis=0)
    inputs = inputs / np.where(sizes > 1e-9 * np.abs(summaries).max(axis=0), sizes, np.inf)
    slopes, _, rank, _ = np.linalg.lstsq(inputs, targets, rcond=1e-6)
    kept = 1 - rank * (weights @ weights)  # a regression explains some of any sample by chance
    left = np.sum((targets - inputs @ slopes) ** 2, axis=0) + 1e-300
    return np.sqrt(np.clip(kept * np.sum(targets**2, axis=0) / left, 1.0, 1e6))
