"""Emulators of a history's log likelihood, learnt from simulation (after Hooten, Wikle and Schwob, 2020, section 2.2).

With u the features of the parameters, [point, 2 free + 1], and v those of a history, [history, feature],

    linear   log P(history) = u' C v
    neural   log P(history) = u' C v + sum over k of b_k (Phi(w_k' [u; v]) - 1/2)

capped at 0. The paper regresses on the history and the parameters themselves, at draws from the prior. Here the
features multiply, the hidden layer learns only what the regression leaves, and the design narrows in waves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_expit, ndtr

from headcount.errors import InputError, RunError
from headcount.likelihood.simulated.regression import fit_regularised
from headcount.model.captures import Captures
from headcount.model.parameters import Parameters

# The paper's J = 1000 experiments, and its six probit neurons.
DESIGN_POINTS, NEURONS = 1000, 6
# Judgements. The pairs of a point and a history, and the coefficients, trade accuracy against the time of the
# regression. The share held out trades training points against a steady estimate of the error.
MOST_PAIRS, MOST_WEIGHTS, HELD_OUT = 6000, 2500, 0.2
# The least fall in a history's log likelihood for each radius past the design. A judgement: any slope above 0 turns
# a chain back, and a steep one would cut the posterior's tails.
FALL = 0.05

# The log likelihood of each history, as [run, history], for rows of values.
Experiment = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Region:
    """The ellipsoid that the design spans, in the unbounded space."""

    centre: np.ndarray
    whitening: np.ndarray

    @staticmethod
    def around(position: np.ndarray) -> Region:
        centre = position.mean(axis=0)
        whitening = np.linalg.inv(np.linalg.qr(position - centre, mode="r"))
        return Region(centre, whitening / (np.linalg.norm((position - centre) @ whitening, axis=1).max()))

    def reach(self, position: np.ndarray) -> np.ndarray:
        """[point, 1]: its distance from the centre, over that of the edge; 1 inside."""
        return np.maximum(np.linalg.norm((position - self.centre) @ self.whitening, axis=1, keepdims=True), 1)


@dataclass(frozen=True)
class HistoryEmulator:
    parameters: Parameters
    # The prior's centre and spread in the unbounded space, and each history's features.
    centre: np.ndarray
    spread: np.ndarray
    histories: np.ndarray
    region: Region
    coefficients: np.ndarray
    network: np.ndarray | None = None
    # Root mean square, in the log likelihood of one history at design points that it was not trained on.
    error: float = np.nan

    def features(self, position: np.ndarray) -> np.ndarray:
        """For a probability with a flat prior, these are about the logs of it and of its complement."""
        standard = (position - self.centre) / self.spread
        return np.column_stack([np.ones(len(position)), log_expit(standard) + 1, log_expit(-standard) + 1])

    def predict(self, values: np.ndarray) -> np.ndarray:
        """[run, history]. Past the design's edge it may only fall, or a chain would find peaks that are not there."""
        position, region = self.parameters.unconstrain(values), self.region
        reach = region.reach(position)
        at_edge = self._respond(region.centre + (position - region.centre) / reach)
        return np.minimum(self._respond(position), at_edge - FALL * (reach - 1))

    def _respond(self, position: np.ndarray) -> np.ndarray:
        features = self.features(position)
        logs = features @ self.coefficients @ self.histories.T
        if self.network is not None:
            inner, outer, size = self.network[:-1], self.network[-1], features.shape[1]
            logs += (ndtr((features @ inner[:size])[:, None] + self.histories @ inner[size:]) - 0.5) @ outer
        return np.minimum(logs, 0)


def history_features(captures: Captures, covariates: list[np.ndarray], codes: int) -> np.ndarray:
    """Each occasion's code, and whether a later capture shows that it was lived through; in an orthogonal basis."""
    lived = np.arange(captures.occasions) <= captures.last[:, None]
    marks = [captures.compared & (captures.codes == code) & lived for code in range(codes)]
    marks.append(captures.compared & ~lived)
    plain = np.column_stack([np.ones(len(lived)), marks[-1].any(axis=1), *(mark.sum(axis=1) for mark in marks)])
    scaled = [plain * ((values - values.mean()) / (values.std() or 1))[:, None] for values in covariates]
    directions, sizes, _ = np.linalg.svd(np.hstack([plain, *marks, *scaled]), full_matrices=False)
    return directions[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(lived))


def train_emulator(
    name: str, parameters: Parameters, histories: np.ndarray, counts: np.ndarray, experiment: Experiment,
    rng: np.random.Generator,
) -> HistoryEmulator:  # fmt: skip
    if not parameters.free:
        raise InputError(f"the {name} emulator learns over the priors, and the model has none. Use --filter matching.")
    size = (2 * len(parameters.free) + 1) * histories.shape[1]
    if size > MOST_WEIGHTS:
        raise InputError(
            f"the {name} emulator would need {size:,} coefficients for this model, and the limit is {MOST_WEIGHTS:,}. "
            "Use --filter matching or exact."
        )
    low, centre, high = np.quantile(parameters.unconstrain(parameters.draw(rng, 4000)), [0.25, 0.5, 0.75], axis=0)
    values, logs = _design(parameters, counts, experiment, rng)
    # A standard logistic has its quartiles at -log 3 and log 3.
    position, spread = parameters.unconstrain(values), (high - low) / (2 * np.log(3))
    emulator = HistoryEmulator(parameters, centre, spread, histories, Region.around(position), np.zeros(0))
    usable = np.argwhere(np.isfinite(logs))
    if len(usable) < 100:
        raise RunError(f"too few simulated histories matched the real ones to train the {name} emulator.")
    point, history = rng.permutation(usable)[:MOST_PAIRS].T
    features, target, tested = emulator.features(position), logs[point, history], point % round(1 / HELD_OUT) == 0
    own, theirs = features[point[~tested]], histories[history[~tested]]
    products = (own[:, :, None] * theirs[:, None]).reshape(len(own), -1)
    weights = fit_regularised(lambda weights: (products @ weights, products), target[~tested], np.zeros(size), True)
    emulator = replace(emulator, coefficients=weights.reshape(own.shape[1], -1))
    if name == "neural":
        network = _fit_network(np.hstack([own, theirs]), target[~tested] - products @ weights, rng)
        emulator = replace(emulator, network=network)
    missed = emulator.predict(values)[point, history] - target
    return replace(emulator, error=float(np.sqrt(np.mean(missed[tested] ** 2))))


def _design(
    parameters: Parameters, counts: np.ndarray, experiment: Experiment, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the prior, narrowed in waves to the values that fit best, since errors matter only there.

    Each wave is a normal fitted to the best quarter, with 1.3 times their covariance. Those and the number of waves
    are judgements, which trade narrowing fast against losing the peak.
    """
    values = parameters.draw(rng, DESIGN_POINTS)
    for _ in range(8 + 2 * len(parameters.free)):
        logs, position = experiment(values), parameters.unconstrain(values)
        loglik = np.nan_to_num(logs, nan=-1e9, neginf=-1e9) @ counts
        # By then the design spans about three standard errors each way.
        if loglik.max() - np.median(loglik) < 4 * len(parameters.free):
            break
        best = position[np.argsort(-(loglik + parameters.constrain(position)[1]))[: len(values) // 4]]
        covariance = 1.3 * np.atleast_2d(np.cov(best.T))
        values, log_prior = parameters.constrain(rng.multivariate_normal(best.mean(axis=0), covariance, DESIGN_POINTS))
        values = values[np.isfinite(log_prior)]
    else:
        logs = experiment(values)
    return values, logs


def _fit_network(inputs: np.ndarray, target: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[input, neuron], with the output's weights as a last row."""
    scale = target.std() or 1.0

    def respond(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = flat.reshape(-1, NEURONS)
        linear = inputs @ weights[:-1]
        active, slope = ndtr(linear) - 0.5, weights[-1] * np.exp(-(linear**2) / 2) / np.sqrt(2 * np.pi)
        return active @ weights[-1], np.hstack([(inputs[:, :, None] * slope[:, None]).reshape(len(inputs), -1), active])

    start = rng.normal(0, inputs.shape[1] ** -0.5, (inputs.shape[1] + 1) * NEURONS)
    network = fit_regularised(respond, target / scale, start, False).reshape(-1, NEURONS)
    network[-1] *= scale
    return network
