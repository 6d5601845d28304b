"""A cheap sketch of the log likelihood, learnt from the filter runs so far.

It is a constant less the squares of a small network's outputs. A log likelihood is much like a sum of squared
misfits, each a smooth function of the parameters, so this form learns thin curved ridges from few points.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

HIDDEN, BATCH, STEPS, RATE, MOST_POINTS = 48, 192, 2500, 0.01, 12_000
# Far below the top, only the order of magnitude matters: errors count on a scale that is logarithmic beyond this.
KNEE = 6.0


@dataclass(frozen=True)
class Sketch:
    centre: np.ndarray
    scale: np.ndarray
    top: float
    # Each layer's weights, and then its offsets.
    layers: tuple[np.ndarray, ...]

    def __call__(self, position: np.ndarray) -> np.ndarray:
        misfits = _forward(self.layers, ((position - self.centre) / self.scale).astype(np.float32))[-1]
        return self.top - 0.5 * np.einsum("ij,ij->i", misfits, misfits)


def _forward(layers: tuple[np.ndarray, ...], inputs: np.ndarray) -> list[np.ndarray]:
    first = np.tanh(inputs @ layers[0] + layers[1])
    second = np.tanh(first @ layers[2] + layers[3])
    return [inputs, first, second, second @ layers[4] + layers[5]]


def learn_sketch(position: np.ndarray, loglik: np.ndarray, rng: np.random.Generator, earlier: Sketch | None) -> Sketch:
    """By Adam (Kingma and Ba, 2015), from the earlier sketch if there is one."""
    position, loglik = position[-MOST_POINTS:], loglik[-MOST_POINTS:]
    sketch = earlier or _blank(position, loglik, rng)
    inputs = ((position - sketch.centre) / sketch.scale).astype(np.float32)
    wanted = np.log1p(np.clip(sketch.top - loglik, 0, 100 * KNEE) / KNEE).astype(np.float32)
    flat = np.concatenate([layer.ravel() for layer in sketch.layers])
    ends = np.cumsum([layer.size for layer in sketch.layers])[:-1]
    layers = tuple(part.reshape(layer.shape) for part, layer in zip(np.split(flat, ends), sketch.layers, strict=True))
    mean, square = np.zeros_like(flat), np.zeros_like(flat)
    for step, rows in enumerate(rng.integers(len(inputs), size=(STEPS, BATCH)), start=1):
        slope = _slope(layers, inputs[rows], wanted[rows])
        mean += 0.1 * (slope - mean)
        square += 0.01 * (slope * slope - square)
        rate = RATE * min(step / 100, 1 - step / STEPS)
        flat -= rate * mean / (np.sqrt(square) + 1e-8)
    return Sketch(sketch.centre, sketch.scale, sketch.top, layers)


def _blank(position: np.ndarray, loglik: np.ndarray, rng: np.random.Generator) -> Sketch:
    sizes = (position.shape[1], HIDDEN, HIDDEN, position.shape[1] + 2)
    layers = []
    for before, after in pairwise(sizes):
        layers += [rng.normal(0, 0.7 / before**0.5, (before, after)), rng.normal(0, 0.2, after)]
    good = position[loglik >= np.median(loglik)]
    top = float(loglik.max() + 1)
    return Sketch(good.mean(axis=0), good.std(axis=0) + 1e-12, top, tuple(layer.astype(np.float32) for layer in layers))


def _slope(layers: tuple[np.ndarray, ...], inputs: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Of a loss that is quadratic in small errors and linear in large ones."""
    *levels, misfits = _forward(layers, inputs)
    drop = np.einsum("ij,ij->i", misfits, misfits) / np.float32(2 * KNEE)
    back = misfits * (np.clip(np.log1p(drop) - wanted, -0.3, 0.3) / (1 + drop))[:, None]
    parts: list[np.ndarray] = []
    for depth in (2, 1, 0):
        parts = [(levels[depth].T @ back).ravel(), back.sum(axis=0), *parts]
        if depth:
            back = (back @ layers[2 * depth].T) * (1 - levels[depth] ** 2)
    return np.concatenate(parts)
