"""The analogue emulator (Hooten, Wikle and Schwob, 2020, equations 19 to 21).

Its mean is an average of the design's runs, weighted by their nearness in the parameters. About that mean, each series
has one variance, and a correlation that falls exponentially with time. All are chosen to predict each run from the
others. Inputs are [run, input], and outputs [run, report].

    Cov(error at step s, error at step t) = variance exp(-|s - t| / memory)
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from headcount.inference.emulator.curves import Curves
from headcount.inference.emulator.surrogate import Surrogate, analogue_weights, diagonalise, squared_distances

# Cross-validation leaves out at most this many runs in turn, which is all of the usual design.
MOST_LEFT_OUT = 600
# The ranges are sought between these shares of the design's width, starting from the best of a few. Judgements: the
# limits span all from copying the nearest run to ignoring an input.
RANGE_LIMITS, FIRST_RANGES = (1e-3, 10.0), (0.02, 0.05, 0.15, 0.4)


def fit_analogue(curves: Curves, inputs: np.ndarray, outputs: np.ndarray) -> Surrogate:
    width, left_out = np.ptp(inputs, axis=0), np.arange(0, len(inputs), -(-len(inputs) // MOST_LEFT_OUT))
    series = [(place, curves.source.steps[name]) for name, place in curves.source.places.items()]

    def fit_series(log_ranges: np.ndarray) -> list[tuple[float, float, float]]:
        distances = squared_distances(inputs[left_out], inputs, width * np.exp(log_ranges))
        distances[np.arange(len(left_out)), left_out] = np.inf
        errors = outputs[left_out] - analogue_weights(distances) @ outputs
        return [_fit_errors(errors[:, place], steps) for place, steps in series]

    def loss(log_ranges: np.ndarray) -> float:
        return sum(own for own, _, _ in fit_series(log_ranges)) / outputs.shape[1]

    start = min((np.full(len(width), np.log(share)) for share in FIRST_RANGES), key=loss)
    limits = [tuple(np.log(RANGE_LIMITS))] * len(width)
    best = minimize(loss, start, method="L-BFGS-B", bounds=limits, options={"eps": 1e-4, "ftol": 1e-6}).x
    covariance = np.zeros((outputs.shape[1],) * 2)
    for (place, steps), (_, variance, memory) in zip(series, fit_series(best), strict=True):
        covariance[place, place] = variance * np.exp(-np.abs(steps[:, None] - steps) / memory)
    basis, variances = diagonalise(covariance, curves.blocks())
    return Surrogate("analogue", inputs, width * np.exp(best), outputs, np.zeros(outputs.shape[1]), basis, variances)


def _fit_errors(errors: np.ndarray, steps: np.ndarray) -> tuple[float, float, float]:
    """Minus twice the log likelihood of one run, up to a constant; and the variance and the memory that minimise it.

    With an exponential correlation each error depends on the one before alone, so no matrix is inverted.
    """
    squares, products = np.mean(errors**2, axis=0), np.mean(errors[:, 1:] * errors[:, :-1], axis=0)

    def profile(log_memory: float) -> tuple[float, float]:
        link = np.exp(-np.diff(steps) / np.exp(log_memory))
        fresh = (squares[1:] - 2 * link * products + link**2 * squares[:-1]) / (1 - link**2)
        variance = (squares[0] + fresh.sum()) / len(steps) + 1e-12
        return len(steps) * np.log(variance) + np.log1p(-(link**2)).sum(), variance

    limits = np.log(0.05), np.log(1000.0 * (steps[-1] - steps[0] + 1))
    best = minimize_scalar(lambda value: profile(value)[0], bounds=limits, method="bounded").x
    return *profile(best), float(np.exp(best))
