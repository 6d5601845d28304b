"""What the samplers do beyond matching the exact posterior."""

import numpy as np
import pytest
from grid import forward_backward, small_sis
from scipy import stats
from support import Z, sir

import headcount as hc
from headcount.inference.mixture import fit_mixture


def test_with_every_parameter_fixed_only_the_hidden_states_are_sampled():
    fit = hc.fit(small_sis(), set={"beta": 0.6, "rho": 0.7}, ess=2000, seed=1, quiet=True)
    hidden = fit.states.query("name == 'I' and step == 3").iloc[0]
    assert fit.converged
    assert abs(hidden["mean"] - forward_backward(0.6, np.array([0.7]))[1][0]) < Z * hidden["sd"] / np.sqrt(2000)


def test_draws_do_not_depend_on_the_workers():
    one, two = (hc.fit(small_sis(), ess=100, seed=7, workers=workers, quiet=True) for workers in (1, 2))
    assert one.draws.identical(two.draws)


def test_a_spent_budget_is_said_plainly():
    fit = hc.fit(small_sis(), ess=5000, budget=1500, seed=1, quiet=True)
    assert not fit.converged
    assert fit.summary["sampler"]["filter_runs"] <= 1500
    assert "has not converged" in fit.warnings[0]
    assert any("too few effective draws" in warning for warning in fit.warnings)


def test_data_that_the_model_cannot_reach_fail_with_the_day():
    model = sir(transitions={"I -> R": {"probability": "beta"}})
    with pytest.raises(
        hc.RunError, match=r"On time 5, cases = 5 was reported .*, but the particles reached count\(I\)"
    ):
        hc.fit(model, seed=1, quiet=True)


def test_a_mixture_draws_from_its_own_density():
    rng = np.random.default_rng(1)
    mixture = fit_mixture(np.vstack([rng.normal(0, 1, (300, 2)), rng.normal(4, 0.5, (200, 2))]), rng)
    points = mixture.draw(rng, 200_000)
    ratios = np.exp(stats.multivariate_normal.logpdf(points, [0.5, 0.5]) - mixture.log_density(points))
    assert abs(ratios.mean() - 1) < Z * ratios.std() / np.sqrt(len(ratios)) < 0.05
