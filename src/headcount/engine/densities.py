"""Log probabilities of counts, lane by lane. Each is minus infinity for a count that cannot be.

A *Panjer* count with mean m and dispersion d has the variance m (1 + d), and P(k + 1) / P(k) = (m + d k) / ((1 + d) (k
+ 1)). It is binomial for d < 0, Poisson at 0, and negative binomial above (Panjer, 1981).
"""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.annotations import Vector
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import (
    any_lane,
    floor,
    gammaln,
    larger,
    log1p,
    log_positive,
    look_up,
    spread,
    where,
)

_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(4096)])


@inlined
def times_log(count: Vector, chance: Vector) -> Vector:
    return where(count == 0.0, 0.0, where(chance > 0.0, count * log_positive(larger(chance, 1e-300)), -math.inf))


@kernel
def log_choose(n: Vector, k: Vector) -> Vector:
    """For whole numbers, with k from 0 to n."""
    if not any_lane((k > 0.0) & (k < n)):
        return spread(0.0)
    if not any_lane(n >= len(_LOG_FACTORIALS)):
        return look_up(_LOG_FACTORIALS, n) - look_up(_LOG_FACTORIALS, n - k) - look_up(_LOG_FACTORIALS, k)
    return gammaln(n + 1.0) - gammaln(larger(n - k, 0.0) + 1.0) - gammaln(larger(k, 0.0) + 1.0)


@kernel
def log_binomial(k: Vector, n: Vector, p: Vector) -> Vector:
    if not any_lane(n > 1.0):
        return where((k < 0.0) | (k > n), -math.inf, times_log(n, where(k > 0.0, p, 1.0 - p)))
    failures = where(n == k, 0.0, (n - k) * log1p(-p))
    return where((k < 0.0) | (k > n), -math.inf, log_choose(n, k) + times_log(k, p) + failures)


@kernel
def log_panjer(k: Vector, mean: Vector, dispersion: Vector) -> Vector:
    """With variance mean (1 + dispersion): binomial below 0, Poisson at 0, and negative binomial above."""
    shape = mean / dispersion
    poisson = times_log(k, mean) - mean - gammaln(k + 1.0)
    mixed = (
        gammaln(k + shape)
        - gammaln(shape)
        - gammaln(k + 1.0)
        + times_log(k, dispersion)
        - (k + shape) * log1p(dispersion)
    )
    bounded = log_binomial(k, floor(0.5 - shape), -dispersion)
    # Past this shape the two log gammas cancel to fewer digits than the Poisson's form has.
    overdispersed = (dispersion > 0.0) & (mean > 0.0) & ((shape < 1e9) | (dispersion > 1e-6))
    return where(dispersion < 0.0, bounded, where(overdispersed, mixed, poisson))
