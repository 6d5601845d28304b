"""Exact draws of counts. Counts are doubles, which hold whole numbers exactly up to 2**53."""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.jit import inlined, kernel
from headcount.engine.streams import uniform, uniforms
from headcount.engine.vectors import (
    Vector,
    any_lane,
    count_lanes,
    exp,
    in_lane,
    larger,
    log1p,
    smaller,
    spread,
    where,
    with_lane,
)

# Walking up the distribution serves all lanes at once, and rejection one at a time. So the walk is used up to
# a mean that grows with the number of lanes that could use rejection.
LEAST_FOR_REJECTION, WALK_PER_LANE = 10.0, 9.0
_LONGEST_WALK = 192
_RECIPROCALS = 1.0 / np.arange(1, _LONGEST_WALK + 1)
_STIRLING_ERRORS = np.array(
    [math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - 0.5 * math.log(2 * math.pi) for k in range(16)]
)


@kernel
def binomials(stream: np.ndarray, trials: Vector, chance: Vector, lanes: int) -> Vector:
    """A binomial draw in each of the first `lanes` lanes."""
    rarer = larger(smaller(chance, 1.0 - chance), 0.0)
    mean = trials * rarer
    walked = where(mean < LEAST_FOR_REJECTION + WALK_PER_LANE * count_lanes(mean >= LEAST_FOR_REJECTION), trials, 0.0)
    drawn = _invert(stream, walked, rarer) if any_lane(walked * rarer > 0.0) else spread(0.0)
    if any_lane(walked < trials):
        for lane in range(lanes):
            if in_lane(walked, lane) < in_lane(trials, lane):
                drawn = with_lane(drawn, lane, _reject(stream, in_lane(trials, lane), in_lane(rarer, lane)))
    return where(chance > 0.5, trials - drawn, drawn)


@inlined
def _invert(stream: np.ndarray, n: Vector, p: Vector) -> Vector:
    """Walk up the distribution in all lanes together, counting the steps before each passes its uniform."""
    # Rounding can leave the masses a hair short of 1, and the more so the further the walk.
    left, drawn = uniforms(stream) * (1.0 - 2.0**-48 * n * p), spread(0.0)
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


@inlined
def _stirling_error(k: float) -> float:
    if k < 16.0:
        return _STIRLING_ERRORS[int(k)]
    inverse = 1.0 / (k + 1.0)
    square = inverse * inverse
    return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) * inverse


@kernel
def _reject(stream: np.ndarray, n: float, p: float) -> float:
    """Transformed rejection with a squeeze: BTRS in Hormann (1993). Needs p <= 1/2 and n p >= 10."""
    sd = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        margin = 0.5 - abs(u)
        k = np.floor((2.0 * a / margin + b) * u + (n * p + 0.5))
        if margin >= 0.07 and v * b <= 0.92 * b - 4.2:
            return k
        if 0.0 <= k <= n and _under_the_curve(n, p, k, v * (2.83 + 5.1 / b) * sd / (a / (margin * margin) + b)):
            return k


@kernel
def _under_the_curve(n: float, p: float, k: float, height: float) -> bool:
    """Whether `height` is at most P(k) / P(mode)."""
    mode, odds = np.floor((n + 1.0) * p), p / (1.0 - p)
    if abs(k - mode) <= 20.0:
        above, below, value = 1.0, 1.0, min(k, mode) + 1.0
        while value <= max(k, mode):
            above *= (n + 1.0 - value) * odds
            below *= value
            value += 1.0
        return height * below <= above if k >= mode else height * above <= below
    log_ratio = (
        (mode + 0.5) * math.log1p((mode - k) / (k + 1.0))
        + (n - mode + 0.5) * math.log1p((k - mode) / (n - k + 1.0))
        + (k - mode) * math.log((n - k + 1.0) * odds / (k + 1.0))
        + _stirling_error(mode) + _stirling_error(n - mode) - _stirling_error(k) - _stirling_error(n - k)
    )  # fmt: skip
    return math.log(height) <= log_ratio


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
