"""Sums of independent, unequal Bernoulli variables, and the variables given their sum.

After Chen and Liu (1997), and Ju, Heng and Jacob (2021).
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.jit import kernel
from headcount.engine.streams import uniform

# The swap chain mixes in a multiple of n log n moves (Heng, Jacob and Ju, 2020).
SWAPS_PER_N_LOG_N = 2.0


@kernel
def binomial_pmf(n: int, p: float, negligible: float, pmf: np.ndarray) -> tuple[int, int]:
    """Outward from the mode. Returns the range that was filled."""
    p = min(p, 1.0)
    low = high = min(int((n + 1) * p), n)
    pmf[low] = total = 1.0
    while high < n and pmf[high] > negligible:
        pmf[high + 1] = pmf[high] * ((n - high) * p / ((high + 1) * (1.0 - p)))
        high, total = high + 1, total + pmf[high + 1]
    while low > 0 and pmf[low] > negligible:
        pmf[low - 1] = pmf[low] * (low * (1.0 - p) / ((n - low + 1) * p))
        low, total = low - 1, total + pmf[low - 1]
    for count in range(low, high + 1):
        pmf[count] /= total
    return low, high + 1


@kernel
def exact_pmf(chances: np.ndarray, pmf: np.ndarray) -> None:
    """Fill `pmf[0]` to `pmf[n]` with the Poisson-binomial probabilities."""
    for total in range(len(chances) + 1):
        pmf[total] = total == 0
    most = 0
    for p in chances:
        if p > 0.0:
            most += 1
            for total in range(most, 0, -1):
                pmf[total] = pmf[total] * (1.0 - p) + pmf[total - 1] * p
            pmf[0] *= 1.0 - p


@kernel
def feasible_totals(chances: np.ndarray) -> tuple[int, int]:
    least, most = 0, 0
    for p in chances:
        least, most = least + (p >= 1.0), most + (p > 0.0)
    return least, most


@kernel
def translated_poisson_pmf(chances: np.ndarray, pmf: np.ndarray) -> None:
    """A Poisson shifted to share the sum's mean, and its variance to within 1; kept to the totals that can occur."""
    mean, squares, whole = 0.0, 0.0, 0.0
    for p in chances:
        mean, squares = mean + p, squares + p * p
    least, most = feasible_totals(chances)
    shift = math.floor(squares)
    rate = max(mean - shift, 1e-300)
    for total in range(len(chances) + 1):
        k, pmf[total] = total - shift, 0.0
        if k >= 0 and least <= total <= most:
            pmf[total] = math.exp(k * math.log(rate) - rate - math.lgamma(k + 1.0))
        whole += pmf[total]
    for total in range(len(chances) + 1):
        pmf[total] /= whole


@kernel
def _centring_tilt(chances: np.ndarray, total: int) -> float:
    """The odds that bring the sum's mean near `total`. They change nothing given the sum, but avert underflow."""
    low, high = -700.0, 700.0
    while True:
        tilt, mean = 0.5 * (low + high), 0.0
        odds = math.exp(tilt)
        for p in chances:
            mean += p * odds / (1.0 - p + p * odds)
        if abs(mean - total) < 0.5 + 0.02 * len(chances) ** 0.5 or high - low < 1e-3:
            return odds
        low, high = (tilt, high) if mean < total else (low, tilt)


@kernel
def fill_table(chances: np.ndarray, total: int, table: np.ndarray) -> tuple[float, float]:
    """`table[i, k]`: under centred odds, the chance that variables i onward sum to k.

    Returns those odds, and the log probability of `total` without them.
    """
    odds, n, log_norm = _centring_tilt(chances, total), len(chances), 0.0
    for k in range(total + 1):
        table[n, k] = k == 0
    for i in range(n - 1, -1, -1):
        norm = 1.0 - chances[i] + chances[i] * odds
        yes, no = chances[i] * odds / norm, (1.0 - chances[i]) / norm
        log_norm += math.log(norm)
        table[i, 0] = no * table[i + 1, 0]
        for k in range(1, total + 1):
            table[i, k] = no * table[i + 1, k] + yes * table[i + 1, k - 1]
    return odds, math.log(table[0, total]) + log_norm - total * math.log(odds)


@kernel
def exact_draw(
    stream: np.ndarray, chances: np.ndarray, total: int, table: np.ndarray, odds: float, out: np.ndarray
) -> None:
    """After `fill_table`."""
    for i in range(len(chances)):
        yes = chances[i] * odds * table[i + 1, total - 1] if total else 0.0
        out[i] = uniform(stream) * (yes + (1.0 - chances[i]) * table[i + 1, total]) < yes
        total -= out[i]


@kernel
def swap_draw(
    stream: np.ndarray, chances: np.ndarray, total: int, swaps: int, order: np.ndarray, out: np.ndarray
) -> None:
    """Approximate: from a random start, propose to exchange a 1 and a 0, `swaps` times (if negative, the default)."""
    free = 0
    for i in range(len(chances)):
        out[i] = chances[i] >= 1.0
        total -= out[i]
        if 0.0 < chances[i] < 1.0:
            place = int(uniform(stream) * (free + 1))
            order[free], order[place] = order[place], i
            free += 1
    if swaps < 0:
        swaps = int(SWAPS_PER_N_LOG_N * free * math.log(free + 1.0)) + 20
    for _ in range(swaps if 0 < total < free else 0):
        one, zero = int(uniform(stream) * total), total + int(uniform(stream) * (free - total))
        leaving, joining = chances[order[one]], chances[order[zero]]
        # One move in ten is skipped, so that the chain is never periodic.
        if uniform(stream) * leaving * (1.0 - joining) < 0.9 * min(
            joining * (1.0 - leaving), leaving * (1.0 - joining)
        ):
            order[one], order[zero] = order[zero], order[one]
    for place in range(total):
        out[order[place]] = True
