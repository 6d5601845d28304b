"""Bayesian least squares: Gaussian errors and a Gaussian prior on the weights, with both sizes learnt from the data.

The weights w minimise |e|^2 + penalty |w|^2, where e = target - f(w) is [case]. With J the Jacobian, [case, weight],
and l the eigenvalues of J'J, each round is a Levenberg-Marquardt step and then MacKay's (1992) evidence update:

    w += inv(J'J + (penalty + damping) I) (J'e - penalty w)
    effective = sum(l / (l + penalty))
    penalty = effective |e|^2 / ((cases - effective) |w|^2)
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

# Judgements, as are the first penalty and the damping's factor of 4. Rounds trade time against a closer fit. A network
# keeps its first penalty while it warms up, since the update presumes weights near their mode.
ROUNDS, WARM_UP = 80, 10
# The predictions at these weights, and their derivatives as [case, weight].
Response = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def fit_regularised(respond: Response, target: np.ndarray, weights: np.ndarray, linear: bool) -> np.ndarray:
    """The posterior's mode, by Levenberg-Marquardt steps, with a prior that follows the evidence (MacKay, 1992)."""
    penalty, damping = 1e-3, 0.0 if linear else 1.0
    predicted, jacobian = respond(weights)
    for round_ in range(ROUNDS):
        if not (linear and round_):
            eigenvalues, axes = np.linalg.eigh(jacobian.T @ jacobian)
            eigenvalues = np.maximum(eigenvalues, 0)
        errors = target - predicted
        descent = axes.T @ (jacobian.T @ errors - penalty * weights)
        for _ in range(12):
            tried = weights + axes @ (descent / (eigenvalues + penalty + damping))
            response = respond(tried)
            loss = np.sum((target - response[0]) ** 2) + penalty * tried @ tried
            if linear or loss < errors @ errors + penalty * weights @ weights:
                weights, (predicted, jacobian), damping = tried, response, damping / 4
                break
            damping *= 4
        if linear or round_ >= WARM_UP:
            effective = np.sum(eigenvalues / (eigenvalues + penalty))
            noise = np.sum((target - predicted) ** 2) / max(len(target) - effective, 1)
            penalty = max(noise * effective / max(weights @ weights, 1e-300), 1e-9)
        if linear and round_ == WARM_UP:
            break
    return weights
