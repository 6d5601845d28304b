"""Spending filter runs only on the draws that promise a large weight.

Each candidate z ~ q, of [candidate, parameter], is kept with a known chance c(z), by which its weight is then divided
(Horvitz and Thompson, 1952):

    c(z) = clip(a * guess(z) / q(z), least, 1),    w(z) = p(z) L(z) / (q(z) c(z) / mean c)

The factor a makes the chances sum to the draws wanted. A wrong guess multiplies a weight by at most 1 / LEAST_CHANCE,
so it costs precision and never bias.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from headcount.inference.mixture import Mixture
from headcount.likelihood.particle.resampling import resample

# Candidates for each draw kept, and the least chance of being kept, as a share of the mean chance. Judgements:
# more candidates gain more from a good guess and take longer to score, and a lower floor loses more by a bad one.
CANDIDATES, LEAST_CHANCE, AT_ONCE = 24, 0.2, 2048


def screened_draws(
    mixture: Mixture, log_target: Callable[[np.ndarray], np.ndarray], size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Positions, and the log of the density that they were in effect drawn from. `log_target` is a cheap guess."""
    position = mixture.draw(rng, CANDIDATES * size)
    parts = np.array_split(position, -(-len(position) // AT_ONCE))
    log_proposal, guess = (np.concatenate(list(map(density, parts))) for density in (mixture.log_density, log_target))
    chance = _chances(np.nan_to_num(guess - log_proposal, nan=-1e3, neginf=-1e300), size)
    kept = resample(chance, size, rng)
    return position[kept], log_proposal[kept] + np.log(chance[kept] / chance.mean())


def _chances(log_weights: np.ndarray, total: int) -> np.ndarray:
    """In proportion to the weights, between the least chance and 1, and summing to about `total`."""
    low, high = log_weights.max() - 200.0, log_weights.max() + 20.0
    for _ in range(30):
        middle = (low + high) / 2
        chance = np.maximum(np.exp(np.minimum(log_weights - middle, 0.0)), LEAST_CHANCE / CANDIDATES)
        low, high = (middle, high) if chance.sum() > total else (low, middle)
    return chance
