"""Screened draws keep their weights unbiased whatever the guess, and a sketch learns a thin curved ridge."""

import numpy as np
import pytest
from support import assert_mean

from headcount.inference.mixture import fit_mixture
from headcount.inference.smc.screening import screened_draws
from headcount.inference.smc.sketch import learn_sketch
from headcount.inference.weights import effective_size


def banana(position):
    """A normalised density: x is standard normal, and y is within 0.1 of its square over 2."""
    x, y = position.T
    return -(x**2) / 2 - ((y - x**2 / 2) / 0.1) ** 2 / 2 - np.log(2 * np.pi * 0.1)


def broad_mixture(rng):
    return fit_mixture(rng.normal([0, 1], [1.3, 1.5], (12, 2)), rng)


@pytest.mark.parametrize("guess", [banana, lambda position: -3 * position[:, 0], lambda position: 0 * position[:, 0]])
def test_the_mean_weight_is_the_evidence(guess):
    rng = np.random.default_rng(1)
    mixture = broad_mixture(rng)
    batches = [screened_draws(mixture, guess, 500, rng) for _ in range(60)]
    assert_mean([np.exp(banana(position) - log_proposal).mean() for position, log_proposal in batches], 1.0)


def test_a_sketch_multiplies_the_effective_draws():
    rng = np.random.default_rng(1)
    mixture = broad_mixture(rng)
    plain = mixture.draw(rng, 3000)
    position, log_proposal = screened_draws(mixture, learn_sketch(plain, banana(plain), rng, None), 3000, rng)
    before = effective_size(banana(plain) - mixture.log_density(plain))
    assert effective_size(banana(position) - log_proposal) > 4 * before
