"""The third stage of recursive Bayes: chains that only choose among earlier draws, and what their draws are worth.

For part j, a chain proposes z' uniformly from the draws of p(z | y_1..y_{j-1}). The prior and the proposal cancel, so
it accepts with probability min(1, p(y_j | z', y_1..y_{j-1}) / p(y_j | z, y_1..y_{j-1})) (Hooten, Johnson and Brost,
2019).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from headcount.inference.convergence import Diagnosis, diagnose
from headcount.model.fittable import Fittable

# A chain takes this many steps for each draw, up to a limit, so that choosing adds little noise of its own.
# Judgements, which trade that noise against a loop in Python.
STEPS_PER_DRAW, ENOUGH_STEPS = 20, 100_000
# Only for the report's figures.
STAGE_DRAWS_KEPT = 500


def resample_by_part(logliks: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, list[float]]:
    """From `logliks[draw, part]`, the draws of each stage, the first included, and the later ones' acceptance rates."""
    draws = len(logliks)
    thinning = int(np.clip(ENOUGH_STEPS // draws, 1, STEPS_PER_DRAW))
    pool, picks, rates = np.arange(draws), [np.arange(draws)], []
    # A draw that explains every part is always on offer, so that no stage is left with nothing.
    fallback = int(np.argmax(logliks.sum(axis=1)))
    for loglik in logliks.T:
        if not np.isfinite(loglik[pool]).any():
            pool = np.array([fallback])
        weights = np.exp(loglik[pool] - loglik[pool].max())
        current = int(rng.choice(pool, p=weights / weights.sum()))  # starting in the target leaves nothing to discard
        proposals = rng.choice(pool, draws * thinning)
        # A proposal is accepted when the current log likelihood is below its bar.
        bars, levels = loglik[proposals] + rng.exponential(size=len(proposals)), loglik.tolist()
        visited, accepted = [], 0
        for proposal, bar in zip(proposals.tolist(), bars.tolist(), strict=True):
            if levels[current] < bar:
                current, accepted = proposal, accepted + 1
            visited.append(current)
        pool = np.array(visited)
        picks.append(pool[thinning - 1 :: thinning])
        rates.append(accepted / len(pool))
    return np.array(picks), rates


def survivors(distinct: np.ndarray) -> tuple[int, float]:
    """How many different draws there are, and how many equally frequent ones they are worth."""
    copies = np.unique(distinct, return_counts=True)[1].astype(float)
    return len(copies), float(copies.sum() ** 2 / (copies @ copies))


def diagnose_resampled(first: np.ndarray, picks: np.ndarray, distinct: np.ndarray) -> Diagnosis:
    """Of `first[chain, picks]`. The last chain looks better mixed than it is, since it only repeats the first one.

    Its mean is a weighted mean of the first chain, so its error is that of the weighted series in that chain's order.
    """
    chain = np.arange(len(first))[:, None]
    draws = first[chain, picks]
    copies = np.array([np.bincount(row, minlength=first.shape[1]) for row in picks])
    plain, error = diagnose(draws), diagnose(copies * (first - draws.mean())).mcse_mean
    worth = survivors(distinct[chain, picks])[1]
    worth = min(worth, draws.var() / error**2) if error > 0 else worth
    ess_bulk, ess_tail = (float(np.fmin(ess, worth)) for ess in (plain.ess_bulk, plain.ess_tail))
    return replace(plain, ess_bulk=ess_bulk, ess_tail=ess_tail, mcse_mean=float(draws.std() / np.sqrt(ess_bulk)))


def stages_summary(
    model: Fittable, ends: list[int], values: np.ndarray, distinct: np.ndarray, acceptance: tuple[float, ...]
) -> list[dict[str, Any]]:
    """For summary.json. `values` and `distinct` begin with [stage, chain, draw]."""
    stages = []
    for stage, (until, accepted) in enumerate(zip(model.clock.labels(ends), (None, *acceptance), strict=True)):
        number, effective = survivors(distinct[stage])
        figures = {
            name: {"mean": float(draws.mean()), "sd": float(draws.std(ddof=1))}
            for name, draws in model.quantities(values[stage]).items()
        }
        counts = {"distinct": number, "effective": effective, "acceptance": accepted}
        stages.append({"until": until, **counts, "figures": figures})
    return stages


def stages_group(model: Fittable, ends: list[int], values: np.ndarray) -> xr.Dataset:
    """The group of posterior.nc."""
    kept = np.arange(0, values.shape[2], -(-values.shape[2] // STAGE_DRAWS_KEPT))
    arrays = {
        name: (("chain", "draw", "time"), np.array(draws))
        for name, draws in model.quantities(np.moveaxis(values[:, :, kept], 0, 2)).items()
    }
    return xr.Dataset(arrays, {"chain": np.arange(values.shape[1]), "draw": kept, "time": model.clock.times(ends)})
