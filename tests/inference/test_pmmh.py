"""The sampler against a posterior worked out on a grid."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import SHIP, Z, sir

import headcount as hc
from headcount.inference.mixture import fit_mixture

SIZE, REPORTS = 20, {0: 1, 1: 2, 2: 4, 4: 7, 5: 9, 7: 8, 8: 10}


def small_sis(**changes):
    keys = {
        "states": ["S", "I"], "population": {"size": SIZE}, "initial": {"I": {"count": 2}},
        "transitions": {"S -> I": {"probability": "beta * share(I)"}, "I -> S": {"probability": 0.15}},
        "parameters": {"beta": "beta(2, 2)", "rho": "normal(0.7, 0.2, lower=0, upper=1)"},
        "derived": {"R0": "beta / 0.15"}, "observations": {"y": "binomial(count(I), rho)"},
        "data": {"file": {"day": list(REPORTS), "y": list(REPORTS.values())}, "time": "day"},
    }  # fmt: skip
    return hc.Model(**keys | changes)


def forward_backward(beta, rho):
    """For each rho: the likelihood, and the mean number infected at step 3 given all the reports."""
    counts = np.arange(SIZE + 1)
    move = np.array(
        [
            np.convolve(
                stats.binom.pmf(counts[: i + 1], i, 0.85),
                stats.binom.pmf(counts[: SIZE - i + 1], SIZE - i, beta * i / SIZE),
            )
            for i in counts
        ]
    )
    beliefs = np.tile(counts == 2, (2, len(rho), 1)).astype(float)
    for step in range(max(REPORTS) + 1):
        beliefs = beliefs @ move if step else beliefs
        beliefs *= stats.binom.pmf(REPORTS[step], counts, rho[:, None]) if step in REPORTS else 1
        beliefs[1] *= counts if step == 3 else 1
    likelihood, weighted = beliefs.sum(axis=-1)
    return likelihood, weighted / likelihood


@cache
def grid():
    axis = (np.arange(80) + 0.5) / 80
    likelihood, infected = np.array([forward_backward(beta, axis) for beta in axis]).transpose(1, 0, 2)
    weights = likelihood * stats.beta.pdf(axis, 2, 2)[:, None] * stats.norm.pdf(axis, 0.7, 0.2)
    return (weights / weights.sum(), {"beta": axis[:, None], "rho": axis[None], "R0": axis[:, None] / 0.15}, infected)


@pytest.mark.parametrize(
    "settings", [{}, {"filter": "bootstrap", "particles": 40}, {"filter": "guided", "particles": 8, "chains": 2}]
)
def test_the_posterior_and_hidden_states_match_the_grid(settings):
    fit = hc.fit(small_sis(), ess=3000, seed=1, quiet=True, **settings)
    weights, quantities, infected = grid()
    assert fit.converged
    assert not fit.warnings
    for name, values in quantities.items():
        figures, mean = fit.table.loc[name], (weights * values).sum()
        assert figures["ess_bulk"] >= 3000
        assert abs(figures["mean"] - mean) < Z * figures["mcse_mean"]
        assert figures["sd"] == pytest.approx(
            np.sqrt((weights * (values - mean) ** 2).sum()), rel=Z / np.sqrt(2 * 3000)
        )
    hidden = fit.states.query("name == 'I' and step == 3").iloc[0]
    assert abs(hidden["mean"] - (weights * infected).sum()) < Z * hidden["sd"] / np.sqrt(3000)


def test_with_every_parameter_fixed_only_the_hidden_states_are_sampled():
    fit = hc.fit(small_sis(), set={"beta": 0.6, "rho": 0.7}, ess=2000, seed=1, quiet=True)
    hidden = fit.states.query("name == 'I' and step == 3").iloc[0]
    assert fit.converged
    assert abs(hidden["mean"] - forward_backward(0.6, np.array([0.7]))[1][0]) < Z * hidden["sd"] / np.sqrt(2000)


def test_mirror_modes_are_found_in_proportion():
    transitions = {"S -> I": {"probability": "expit(4 * (abs(x) - 2)) * share(I)"}, "I -> S": {"probability": 0.15}}
    model = small_sis(
        transitions=transitions, parameters={"x": "uniform(-2.5, 2.5)", "rho": 0.7}, derived={"right": "x > 0"}
    )
    right = hc.fit(model, ess=1000, seed=1, quiet=True).table.loc["right"]
    assert abs(right["mean"] - 0.5) < Z * right["mcse_mean"] < 0.1


def test_diamond_princess_posterior():
    fit = hc.fit(SHIP, ess=1000, seed=1, quiet=True)
    means = [-6.35, -2.23, -2.24, 2.04, 0.513, 1.86, 6.08]
    sds = np.array([0.84, 2.12, 1.16, 1.25, 0.077, 1.46, 0.50])
    assert fit.converged
    assert (np.abs(fit.table["mean"] - means) < 0.15 * sds).all()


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
    with pytest.raises(hc.RunError, match=r"On time 5, cases = 5 was reported, but the particles reached count\(I\)"):
        hc.fit(model, seed=1, quiet=True)


def test_a_mixture_draws_from_its_own_density():
    rng = np.random.default_rng(1)
    mixture = fit_mixture(np.vstack([rng.normal(0, 1, (300, 2)), rng.normal(4, 0.5, (200, 2))]), rng)
    points = mixture.draw(rng, 200_000)
    ratios = np.exp(stats.multivariate_normal.logpdf(points, [0.5, 0.5]) - mixture.log_density(points))
    assert abs(ratios.mean() - 1) < Z * ratios.std() / np.sqrt(len(ratios)) < 0.05
