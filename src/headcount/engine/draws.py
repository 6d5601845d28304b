"""Exact draws of counts, one in each lane. Counts are doubles, which hold whole numbers exactly up to 2**53.

A binomial is drawn by inversion. For a small mean that walks up from P(0) = (1 - p)**n, with
P(k + 1) / P(k) = (n - k) p / ((k + 1) (1 - p)). For a large one it starts from the Cornish-Fisher expansion (Giles,
2016).
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.annotations import Mask, Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import (
    any_lane,
    exp,
    floor,
    in_lane,
    larger,
    log1p,
    log_positive,
    ndtri,
    ndtri_central,
    smaller,
    spread,
    sqrt,
    where,
    with_lane,
)
from headcount.engine.streams import uniform, uniforms

# Walking up from 0 is the quicker way while every lane's mean is under the first of these, and the safer one
# under the second.
QUICK_WALK, LONGEST_WALKED_MEAN = 7.0, 60.0
# Where the expansion's error bound has been checked: from this variance up, and outside tails of this size.
LEAST_VARIANCE, TAIL = 4.0, 0.0005
# Beyond this, a count with the longest walked mean has a probability under 1e-40.
_LONGEST_WALK = 192
_RECIPROCALS = 1.0 / np.arange(1, _LONGEST_WALK + 1)
# A binomial with so many trials is a Poisson to every digit of a double.
_POISSON_TRIALS = 1e32


@inlined
def binomials(stream: np.ndarray, trials: Vector, chance: Vector, lanes: int) -> Vector:
    """A binomial draw in each of the first `lanes` lanes, from one uniform number each."""
    rarer = larger(smaller(chance, 1.0 - chance), 0.0)
    drawn = binomial_quantiles(uniforms(stream), trials, rarer, lanes)
    return where(chance > 0.5, trials - drawn, drawn)


@kernel
def panjers(stream: np.ndarray, mean: Vector, dispersion: Vector, lanes: int) -> Vector:
    """Draws with variance mean (1 + dispersion): binomial below 0, Poisson at 0, and a gamma mixture of those above."""
    mixed, bounded = (dispersion > 0.0) & (mean > 0.0), dispersion < 0.0
    if any_lane(mixed):
        mean = where(mixed, dispersion * gammas(stream, where(mixed, mean / dispersion, 1.0)), mean)
    trials = where(bounded, floor(0.5 - mean / dispersion), _POISSON_TRIALS)
    return binomials(stream, trials, where(bounded, -dispersion, mean / _POISSON_TRIALS), lanes)


@kernel
def gammas(stream: np.ndarray, shape: Vector) -> Vector:
    """With rate 1, by Marsaglia and Tsang (2000)."""
    d, drawn = where(shape < 1.0, shape + 1.0, shape) - 1 / 3, spread(-1.0)
    while any_lane(drawn < 0.0):
        x = ndtri(uniforms(stream) + 2.0**-54)
        e = x / sqrt(9.0 * d)
        # With v = (1 + e)**3, the test is log u < x**2 / 2 + d (1 - v + log v). Its terms cancel as far as e**3.
        series = -0.75 * e * e * e * e * (1.0 - 0.8 * e + (2 / 3) * e * e)
        bound = d * where(abs(e) < 1e-3, series, 3.0 * (log1p(e) - e + e * e * (0.5 - e * (1 / 3))))
        accepted = (drawn < 0.0) & (e > -1.0) & (log_positive(uniforms(stream) + 2.0**-54) < bound)
        drawn = where(accepted, d * (1.0 + e) * (1.0 + e) * (1.0 + e), drawn)
    if any_lane(shape < 1.0):
        drawn *= where(shape < 1.0, exp(log_positive(uniforms(stream) + 2.0**-54) / shape), 1.0)
    return drawn


@kernel
def binomial_quantiles(u: Vector, n: Vector, p: Vector, lanes: int) -> Vector:
    """The least k with P(X <= k) above u. Needs p <= 1/2."""
    mean, drawn, to_walk = n * p, spread(0.0), n
    if any_lane(mean > QUICK_WALK):
        drawn, unsure = _expand(u, n, p)
        if not any_lane(unsure):
            return drawn
        to_walk = where(unsure & (mean < LONGEST_WALKED_MEAN), n, 0.0)
        to_search = where(unsure, n, 0.0) - to_walk
        for lane in range(lanes if any_lane(to_search > 0.0) else 0):
            if in_lane(to_search, lane) > 0.0:
                found = _search(in_lane(u, lane), in_lane(n, lane), in_lane(p, lane), in_lane(drawn, lane))
                drawn = with_lane(drawn, lane, found)
    return where(to_walk > 0.0, _walk(u, to_walk, p), drawn)


@inlined
def _expand(u: Vector, n: Vector, p: Vector) -> tuple[Vector, Mask]:
    """The Cornish-Fisher expansion, and the lanes in which its error could reach another whole number.

    Giles (2016) inverts the Poisson distribution in this way.
    """
    w, mean, pq = ndtri_central(u), n * p, p * (1.0 - p)
    square, variance = w * w, n * pq
    sd = sqrt(variance)
    inverse = 1.0 / sd
    skew = (2.0 + 2.0 * p + (1.0 - 2.0 * p) * square) * (1 / 6)
    kurtosis = (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * square) * w * (1 / 72)
    x = mean + (sd * w + skew + kurtosis * inverse)
    error = (1 / 32 + square * (1 / 64 + square * (1 / 128))) * (inverse * inverse) + 1e-10 * sd
    low, high = floor(larger(x - error, 0.0)), floor(larger(x + error, 0.0))
    unsure = (low != high) | (variance < LEAST_VARIANCE) | (abs(u - 0.5) > 0.5 - TAIL)
    return where(mean > 0.0, smaller(low, n), 0.0), unsure & (mean > 0.0)


@inlined
def _walk(u: Vector, n: Vector, p: Vector) -> Vector:
    """Walk up the distribution in all lanes together, counting the steps before each passes its uniform."""
    # Rounding can leave the masses a hair short of 1, and the more so the further the walk.
    left, drawn = u * (1.0 - 2.0**-48 * n * p), spread(0.0)
    if not any_lane(left >= 1.0 - n * p):  # the chance of none is at least this
        return drawn
    odds = p / (1.0 - p)
    top, mass = (n + 1.0) * odds, exp(n * log1p(-p))
    for k in range(0, _LONGEST_WALK, 4):
        for reciprocal in (_RECIPROCALS[k], _RECIPROCALS[k + 1], _RECIPROCALS[k + 2], _RECIPROCALS[k + 3]):
            left -= mass
            drawn += where(left >= 0.0, 1.0, 0.0)
            mass *= top * reciprocal - odds
        if not any_lane(left >= 0.0):
            break
    return smaller(drawn, n)


@kernel
def _search(u: float, n: float, p: float, k: float) -> float:
    """From a guess `k`: sum the nearer tail to find P(X <= k), then step to the quantile."""
    odds, mass = p / (1.0 - p), _mass(n, p, k)
    tail, term, j = 0.0, mass, k
    if u < 0.5:
        while term > 1e-17 * mass:
            tail += term
            term *= j / ((n - j + 1.0) * odds)
            j -= 1.0
        beyond = u - tail
    else:
        while term > 1e-17 * mass:
            j += 1.0
            term *= (n - j + 1.0) * odds / j
            tail += term
        beyond = u - 1.0 + tail
    # `beyond` is u - P(X <= k), and `mass` is P(X = k).
    while beyond >= 0.0 and k < n and mass > 1e-30:
        k += 1.0
        mass *= (n - k + 1.0) * odds / k
        beyond -= mass
    while beyond + mass < 0.0 and k > 0.0 and mass > 1e-30:
        beyond += mass
        mass *= k / ((n - k + 1.0) * odds)
        k -= 1.0
    return k


@inlined
def _mass(n: float, p: float, k: float) -> float:
    """P(X = k) by Stirling's series, in a form that keeps its digits however large n is. Needs 30 < k < n - 30."""
    excess = k - n * p
    deviance = k * math.log1p(excess / (n * p)) + (n - k) * math.log1p(-excess / (n - n * p))
    correction = _stirling_error(n) - _stirling_error(k) - _stirling_error(n - k)
    return math.exp(correction - deviance) * math.sqrt(n / (2.0 * math.pi * k * (n - k)))


@inlined
def _stirling_error(k: float) -> float:
    square = 1.0 / (k * k)
    return (1 / 12 - (1 / 360 - square / 1260) * square) / k


@kernel
def hypergeometric(stream: np.ndarray, marked: float, others: float, taken: float) -> float:
    """How many of `taken` agents, chosen at random, are marked. Inversion, outward from the mode."""
    least, most = max(0.0, taken - others), min(taken, marked)
    if least >= most:
        return least
    mode = min(max(np.floor((taken + 1.0) * (marked + 1.0) / (marked + others + 2.0)), least), most)
    # The first sweep sums the masses relative to the mode's, and the second finds the draw among them.
    left = math.inf
    while True:
        total = 0.0
        for direction in (1.0, -1.0):
            k, mass = mode, 1.0
            while mass > 1e-18:
                if direction > 0.0 or k < mode:
                    total += mass
                    if total > left:
                        return k
                if direction > 0.0:
                    mass *= (marked - k) * (taken - k) / ((k + 1.0) * (others - taken + k + 1.0))
                else:
                    mass *= k * (others - taken + k) / ((marked - k + 1.0) * (taken - k + 1.0))
                k += direction
        left = uniform(stream) * total
