"""Screened draws keep their weights unbiased whatever the guess, and a surrogate learns a thin curved ridge."""

import numpy as np
import pytest
from grid import grid, small_sis
from support import Z, assert_mean

import headcount as hc
from headcount.inference.mixture import fit_mixture
from headcount.inference.smc import method, surrogate
from headcount.inference.smc.screening import screened_draws
from headcount.inference.smc.surrogate import train_surrogate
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


def test_a_surrogate_multiplies_the_effective_draws():
    rng = np.random.default_rng(1)
    mixture = broad_mixture(rng)
    plain = mixture.draw(rng, 3000)
    position, log_proposal = screened_draws(mixture, train_surrogate(plain, banana(plain), rng, None), 3000, rng)
    before = effective_size(banana(plain) - mixture.log_density(plain))
    assert effective_size(banana(position) - log_proposal) > 4 * before


def test_a_screened_fit_matches_the_grid_and_resumes_exactly(monkeypatch, tmp_path):
    for name, value in {"SCREEN_AFTER": 200, "SCREEN_BELOW": 1.0, "SCREEN_WORK": 0}.items():
        monkeypatch.setattr(method, name, value)
    monkeypatch.setattr(surrogate, "STEPS", 400)
    settings = {"method": "smc", "filter": "guided", "ess": 600, "seed": 1, "quiet": True}
    whole, (weights, quantities, log_evidence) = hc.fit(small_sis(), **settings), grid()
    assert whole.summary["sampler"]["screened"]
    assert abs(whole.summary["log_evidence"] - log_evidence) < Z * whole.summary["log_evidence_se"]
    assert (
        abs(whole.table["mean"]["beta"] - (weights * quantities["beta"]).sum()) < Z * whole.table["mcse_mean"]["beta"]
    )
    resumed = None
    while resumed is None:
        try:
            resumed = hc.fit(small_sis(), out=tmp_path, resume=True, time_limit=0, **settings)
        except hc.RunError as error:
            assert "time limit" in str(error)
    assert resumed.draws.identical(whole.draws)
