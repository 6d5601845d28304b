"""What a converged posterior may still hide: several modes, unmoved priors, ridges, and data that do not fit.

A valley is a dip in a Gaussian kernel density f with bandwidth h, from n effective draws, that is several standard
errors below both its peaks: Var f = f / (2 sqrt(pi) h n) (Silverman, 1986). Draws are dicts of flat arrays, by
parameter.

The constants are judgements, which trade false alarms against missed ones. They decide only what is said, and
docs/methods.md lists them. The tests hold the false modes in five families of one mode to 1 sample in 100.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtrc

from headcount.model.parameters import Parameters
from headcount.phrases import listed

SEVERAL_MODES = "The posterior has several modes"
# A valley counts if it is this low beside both its peaks, with this share of the draws on each side.
VALLEY_DEPTH, LEAST_MODE, BINS = 0.75, 0.02, 512
# Bandwidths in sds, and the standard errors that a valley needs at each: a narrow one has more chances to mislead.
BANDWIDTHS = {0.04: 4.6, 0.08: 4.1, 0.15: 3.6, 0.25: 3.1}
# Pairs are searched too, if they are at least this correlated.
PAIR_CORRELATION, MOST_PAIRS = 0.2, 12
# Unmoved: the distribution functions are never this far apart, and the spread is at least this share of the prior's.
UNMOVED_GAP, UNMOVED_SPREAD = 0.1, 0.85
# A ridge: this rank correlation, while one of the two keeps this share of its prior's spread.
RIDGE_CORRELATION, RIDGE_SPREAD = 0.9, 0.2
OUTSIDE_SHARE, FAR_OUT, FEWEST_REPLICATES = 0.01, 5.0, 100
Draws = Mapping[str, np.ndarray]


def posterior_warnings(
    parameters: Parameters, values: np.ndarray, prior: np.ndarray, effective: Mapping[str, float]
) -> list[str]:
    """`values` and `prior` end in [parameter], and `effective` is each one's effective sample size."""
    if not parameters.free:
        return []
    natural, unbounded = [], []
    for sample in (values.reshape(-1, values.shape[-1]), prior):
        natural.append({name: sample[:, parameters.index[name]] for name in parameters.free})
        unbounded.append(dict(zip(parameters.free, np.nan_to_num(parameters.unconstrain(sample)).T, strict=True)))
    return [*mode_warnings(natural[0], unbounded[0], effective), *ridge_warnings(*unbounded), *prior_warnings(*natural)]


def mode_warnings(draws: Draws, unbounded: Draws, effective: Mapping[str, float]) -> list[str]:
    """Valleys are sought in the unbounded space, where a pile at each end of a range is not taken for two modes."""
    accounts = []
    for name, values in draws.items():
        valleys = find_valleys(unbounded[name], np.nan_to_num(effective[name]))
        if len(valleys):
            accounts.append(f"{name} lies near {_describe_modes([values], np.searchsorted(valleys, unbounded[name]))}")
    accounts = accounts or _joint_modes(draws, unbounded, effective)
    advice = (
        "The data fit in more than one way, and a mean between the modes describes none of them. If you know which "
        "is right, say so in the prior, as lower=0 does for a slope."
    )
    return [f"{SEVERAL_MODES}: {listed(accounts)}. {advice}"] if accounts else []


def _joint_modes(draws: Draws, unbounded: Draws, effective: Mapping[str, float]) -> list[str]:
    """Mirror images in two slopes can overlap in each alone, yet part along the line on which they move together."""
    names = [name for name, values in unbounded.items() if np.ptp(values) > 0]
    if len(names) < 2:
        return []
    correlation, accounts = np.triu(_rank_correlation([unbounded[name] for name in names]), 1), []
    closest = np.argsort(-np.abs(correlation), axis=None)[:MOST_PAIRS]
    for row, column in zip(*np.unravel_index(closest, correlation.shape), strict=True):
        if abs(correlation[row, column]) > PAIR_CORRELATION:
            pair = names[row], names[column]
            one, other = (unbounded[name] / unbounded[name].std() for name in pair)
            along = one + np.sign(correlation[row, column]) * other
            if len(valleys := find_valleys(along, np.nan_to_num(min(effective[name] for name in pair)))):
                modes = _describe_modes([draws[name] for name in pair], np.searchsorted(valleys, along))
                accounts.append(f"({', '.join(pair)}) lies near {modes}")
    return accounts


def _describe_modes(columns: Sequence[np.ndarray], side: np.ndarray) -> str:
    def centre(at: int) -> str:
        text = ", ".join(f"{np.median(values[side == at]):.3g}" for values in columns)
        return text if len(columns) == 1 else f"({text})"

    return " or ".join(f"{centre(at)} ({(side == at).mean():.0%})" for at in np.unique(side))


def find_valleys(values: np.ndarray, effective: float) -> np.ndarray:
    """The dips in a kernel density that chance cannot explain, at whichever bandwidth shows the most."""
    low, high = np.quantile(values, [0.002, 0.998])
    if not high > low or effective < 1:
        return np.zeros(0)
    counts, edges = np.histogram(values, BINS, (low, high))
    below, found = np.cumsum(counts) / len(values), np.zeros(0, np.int64)
    for bandwidth, errors in BANDWIDTHS.items():
        width = bandwidth * np.clip(values, low, high).std() / (edges[1] - edges[0])
        density = gaussian_filter1d(counts / len(values), width, mode="constant")
        peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        error = np.sqrt((peak + density) / (2 * np.sqrt(np.pi) * width * effective))
        deep = (density < VALLEY_DEPTH * peak) & (peak - density > errors * error)
        deep &= (below > LEAST_MODE) & (below < 1 - LEAST_MODE)
        # One valley lies between each pair of peaks that rise clear of it.
        basin = np.cumsum(density >= VALLEY_DEPTH * peak)
        bottoms = [np.where(deep & (basin == at), density, np.inf).argmin() for at in np.unique(basin[deep])]
        found = np.array(bottoms) if len(bottoms) > len(found) else found
    return edges[found]


def prior_warnings(draws: Draws, prior: Draws) -> list[str]:
    unmoved = [
        name
        for name, values in draws.items()
        if _largest_gap(values, prior[name]) < UNMOVED_GAP and _spread_kept(values, prior[name]) > UNMOVED_SPREAD
    ]
    if not unmoved:
        return []
    return [
        f"The data did not move {listed(unmoved)} from the prior: what is reported there is what you assumed, though "
        "the data may tie it to other parameters. Do not quote it as a finding."
    ]


def _largest_gap(values: np.ndarray, prior: np.ndarray) -> float:
    levels = np.searchsorted(np.sort(prior), np.sort(values)) / len(prior)
    return float(np.abs(levels - (np.arange(len(values)) + 0.5) / len(values)).max())


def _spread_kept(values: np.ndarray, prior: np.ndarray) -> float:
    after, before = (np.ptp(np.quantile(sample, [0.1, 0.9])) for sample in (values, prior))
    return float(after / before) if before > 0 else 0.0


def ridge_warnings(unbounded: Draws, prior: Draws) -> list[str]:
    """Both are in the unbounded space. A regression's close but narrow pair is well known, and is passed over."""
    names = [name for name, values in unbounded.items() if np.ptp(values) > 0]
    if len(names) < 2:
        return []
    correlation = _rank_correlation([unbounded[name] for name in names])
    assumed = _rank_correlation([prior[name] for name in names])
    wide = np.array([_spread_kept(unbounded[name], prior[name]) > RIDGE_SPREAD for name in names])
    tied = (np.abs(correlation) > RIDGE_CORRELATION) & (np.abs(assumed) < RIDGE_CORRELATION) & (wide | wide[:, None])
    warnings, (_, cluster) = [], connected_components(tied)
    for label in np.flatnonzero(np.bincount(cluster) > 1):
        among = correlation[tied & (cluster == label)]
        warnings.append(
            f"{listed(np.array(names)[cluster == label])} are known only in combination (correlation "
            f"{among[np.abs(among).argmax()]:.2f}): a change in one is made up for by another, so their separate "
            "values rest on the priors. Report a quantity that combines them, or fix one from other knowledge."
        )
    return warnings


def _rank_correlation(columns: Sequence[np.ndarray]) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        ranks = [np.searchsorted(np.sort(column), column) for column in columns]
        return np.nan_to_num(np.atleast_2d(np.corrcoef(ranks)))


def misfit_warnings(
    name: str, times: Sequence[str], observed: np.ndarray, replicates: np.ndarray, family: str = ""
) -> list[str]:
    """`replicates` are [draw, time]. A few reports beyond the 99% band are expected, so those alone say nothing."""
    known = ~np.isnan(observed) & ~np.isnan(replicates).any(axis=0)
    if len(replicates) < FEWEST_REPLICATES or not known.any():
        return []
    observed, replicates, labels = observed[known], replicates[:, known], np.array(times)[known]
    low, high = np.quantile(replicates, [OUTSIDE_SHARE / 2, 1 - OUTSIDE_SHARE / 2], axis=0)
    outside, whole = (observed < low) | (observed > high), np.array_equal(replicates, np.round(replicates))
    spread = np.maximum(replicates.std(axis=0), whole or 1e-300)
    distance = outside * np.abs(observed - replicates.mean(axis=0)) / spread
    if bdtrc(outside.sum() - 1, len(observed), OUTSIDE_SHARE) > OUTSIDE_SHARE and distance.max() < FAR_OUT:
        return []
    worst, narrow = distance.argmax(), family in ("poisson", "binomial", "exactly", "rounded")
    return [
        f"The data lie outside what the fitted model predicts: {outside.sum()} of the {len(observed)} reports of "
        f"{name} are beyond its 99% band. At {labels[worst]}, {observed[worst]:g} was reported and the band is "
        f"{low[worst]:g} to {high[worst]:g}. Check those reports; if they are right, the model lacks something, such "
        f"as {'the extra noise of a negative_binomial' if narrow else 'a change over time'}."
    ]
