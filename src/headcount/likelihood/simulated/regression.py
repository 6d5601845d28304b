"""Bayesian least squares: Gaussian errors and a Gaussian prior on the weights, with both sizes learnt from the data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

ROUNDS, WARM_UP = 80, 10
# The predictions at these weights, and their derivatives as [case, weight].
Response = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def fit_regularised(respond: Response, target: np.ndarray, weights: np.ndarray, linear: bool) -> np.ndarray:
    """The posterior's mode, by Levenberg-Marquardt steps, with a prior that follows the evidence (MacKay, 1992)."""
    penalty, damping = 1e-3, 0.0 if linear else 1.0
    predicted, slopes = respond(weights)
    for round_ in range(ROUNDS):
        if not (linear and round_):
            curvatures, axes = np.linalg.eigh(slopes.T @ slopes)
            curvatures = np.maximum(curvatures, 0)
        errors = target - predicted
        downhill = axes.T @ (slopes.T @ errors - penalty * weights)
        for _ in range(12):
            tried = weights + axes @ (downhill / (curvatures + penalty + damping))
            response = respond(tried)
            loss = np.sum((target - response[0]) ** 2) + penalty * tried @ tried
            if linear or loss < errors @ errors + penalty * weights @ weights:
                weights, (predicted, slopes), damping = tried, response, damping / 4
                break
            damping *= 4
        if linear or round_ >= WARM_UP:
            determined = np.sum(curvatures / (curvatures + penalty))
            noise = np.sum((target - predicted) ** 2) / max(len(target) - determined, 1)
            penalty = max(noise * determined / max(weights @ weights, 1e-300), 1e-9)
        if linear and round_ == WARM_UP:
            break
    return weights
