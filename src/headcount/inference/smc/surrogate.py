"""A cheap surrogate of the log likelihood, learnt from the filter runs so far.

    log L(z) is about top - |r(z)|^2 / 2,    r = a network with two tanh layers, from [point, d] to [point, d + 2]

A log likelihood is much like a sum of squared residuals, each a smooth function of the parameters, so this form learns
thin curved ridges from few points. The loss is Huber's, in log(1 + (top - log L) / KNEE). Screening corrects for the
surrogate exactly, so its constants change only a fit's efficiency. All of them are judgements.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

# These trade a closer fit against the time that each training takes.
HIDDEN, BATCH, STEPS, RATE, MOST_POINTS = 48, 192, 2500, 0.01, 12_000
# Far below the top, only the order of magnitude matters: errors count on a scale that is logarithmic beyond this.
KNEE = 6.0


@dataclass(frozen=True)
class Network:
    centre: np.ndarray
    scale: np.ndarray
    top: float
    # Each layer's weights, and then its offsets.
    layers: tuple[np.ndarray, ...]

    def __call__(self, position: np.ndarray) -> np.ndarray:
        residuals = _forward(self.layers, ((position - self.centre) / self.scale).astype(np.float32))[-1]
        return self.top - 0.5 * np.einsum("ij,ij->i", residuals, residuals)


def _forward(layers: tuple[np.ndarray, ...], inputs: np.ndarray) -> list[np.ndarray]:
    first = np.tanh(inputs @ layers[0] + layers[1])
    second = np.tanh(first @ layers[2] + layers[3])
    return [inputs, first, second, second @ layers[4] + layers[5]]


def train_surrogate(
    position: np.ndarray, loglik: np.ndarray, rng: np.random.Generator, earlier: Network | None
) -> Network:
    """By Adam (Kingma and Ba, 2015), from the earlier network if there is one."""
    position, loglik = position[-MOST_POINTS:], loglik[-MOST_POINTS:]
    network = earlier or _untrained(position, loglik, rng)
    inputs = ((position - network.centre) / network.scale).astype(np.float32)
    wanted = np.log1p(np.clip(network.top - loglik, 0, 100 * KNEE) / KNEE).astype(np.float32)
    flat = np.concatenate([layer.ravel() for layer in network.layers])
    ends = np.cumsum([layer.size for layer in network.layers])[:-1]
    layers = tuple(part.reshape(layer.shape) for part, layer in zip(np.split(flat, ends), network.layers, strict=True))
    mean, square = np.zeros_like(flat), np.zeros_like(flat)
    for step, rows in enumerate(rng.integers(len(inputs), size=(STEPS, BATCH)), start=1):
        gradient = _gradient(layers, inputs[rows], wanted[rows])
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        rate = RATE * min(step / 100, 1 - step / STEPS)
        flat -= rate * mean / (np.sqrt(square) + 1e-8)
    return replace(network, layers=layers)


def _untrained(position: np.ndarray, loglik: np.ndarray, rng: np.random.Generator) -> Network:
    sizes = (position.shape[1], HIDDEN, HIDDEN, position.shape[1] + 2)
    layers = []
    for before, after in pairwise(sizes):
        layers += [rng.normal(0, 0.7 / before**0.5, (before, after)), rng.normal(0, 0.2, after)]
    good = position[loglik >= np.median(loglik)]
    single = tuple(layer.astype(np.float32) for layer in layers)
    return Network(good.mean(axis=0), good.std(axis=0) + 1e-12, float(loglik.max() + 1), single)


def _gradient(layers: tuple[np.ndarray, ...], inputs: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Of a loss that is quadratic in small errors and linear in large ones."""
    *levels, residuals = _forward(layers, inputs)
    drop = np.einsum("ij,ij->i", residuals, residuals) / np.float32(2 * KNEE)
    back = residuals * (np.clip(np.log1p(drop) - wanted, -0.3, 0.3) / (1 + drop))[:, None]
    parts: list[np.ndarray] = []
    for depth in (2, 1, 0):
        parts = [(levels[depth].T @ back).ravel(), back.sum(axis=0), *parts]
        if depth:
            back = (back @ layers[2 * depth].T) * (1 - levels[depth] ** 2)
    return np.concatenate(parts)
