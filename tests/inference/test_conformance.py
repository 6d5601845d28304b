"""Every method against the same posterior, worked out on a grid."""

import numpy as np
import pytest
from grid import AXIS, REPORTS, grid, small_sis, surface
from scipy import stats
from simulators import assert_posterior
from support import SHIP, Z

import headcount as hc

TRUNCATED = {"beta": "beta(2, 2)", "rho": "normal(0.7, 0.2, lower=0, upper=1)"}
METHODS = {
    "pmmh": {"method": "pmmh", "ess": 2000},
    "pmmh on few bootstrap particles": {"method": "pmmh", "ess": 2000, "filter": "bootstrap", "particles": 40},
    "pmmh on few guided particles": {"method": "pmmh", "ess": 2000, "filter": "guided", "particles": 8, "chains": 2},
    "smc": {"method": "smc", "ess": 2000},
    "smc on the exact filter": {"method": "smc", "ess": 2000, "filter": "exact"},
    "gibbs": {"method": "gibbs", "ess": 400},
    "gibbs without ancestor sampling": {
        "method": "gibbs", "ess": 400, "filter": "guided", "particles": 8, "options": {"ancestor_sampling": False},
    },
}  # fmt: skip


def assert_matches(fit, rho_prior=None):
    weights, quantities, log_evidence = grid(rho_prior)
    assert fit.converged
    assert not fit.warnings
    for name, values in quantities.items():
        figures, mean = fit.table.loc[name], (weights * values).sum()
        sd = np.sqrt((weights * (values - mean) ** 2).sum())
        assert figures["ess_bulk"] >= fit.summary["sampler"]["ess_asked"]
        assert abs(figures["mean"] - mean) < Z * figures["mcse_mean"]
        assert figures["sd"] == pytest.approx(sd, rel=Z / np.sqrt(2 * figures["ess_bulk"]))
    hidden = fit.states.query("name == 'I' and step == 3").iloc[0]
    error = hidden["sd"] / np.sqrt(fit.summary["sampler"]["ess_asked"])
    assert abs(hidden["mean"] - (weights * surface()[1]).sum()) < Z * error
    if fit.summary["method"] != "gibbs":
        assert abs(fit.summary["log_evidence"] - log_evidence) < min(0.1, Z * fit.summary["log_evidence_se"])


@pytest.mark.parametrize("name", METHODS)
def test_the_posterior_hidden_states_and_evidence_match_the_grid(name):
    assert_matches(hc.fit(small_sis(), seed=1, quiet=True, **METHODS[name]))


@pytest.mark.parametrize(("method", "slack"), [("abc", 0.1), ("synthetic", 0.2)])
def test_the_approximations_come_near_the_grid(method, slack):
    """`slack` is the share of a posterior sd that is put down to the approximation."""
    fit, (weights, quantities, _) = hc.fit(small_sis(), method=method, seed=1, quiet=True), grid()
    for name, values in quantities.items():
        mean = (weights * values).sum()
        assert_posterior(fit, name, mean, np.sqrt((weights * (values - mean) ** 2).sum()), slack=slack)


def test_a_truncated_prior_keeps_its_evidence():
    fit = hc.fit(small_sis(parameters=TRUNCATED), method="smc", ess=2000, seed=1, quiet=True)
    assert_matches(fit, stats.truncnorm(-3.5, 1.5, 0.7, 0.2))


def test_a_finished_fit_takes_in_new_days():
    early = {"day": list(REPORTS)[:4], "y": list(REPORTS.values())[:4]}
    first = hc.fit(small_sis(data={"file": early, "time": "day"}), method="smc", seed=1, quiet=True)
    assert_matches(hc.fit(small_sis(), update=first, ess=2000, seed=2, quiet=True))


@pytest.mark.parametrize(("filter", "slack"), [("exact", 0.01), ("guided", 0.1)])
def test_the_maximum_and_its_profile_match_the_grid(filter, slack):
    fit = hc.fit(small_sis(), method="mle", filter=filter, seed=1, quiet=True, options={"surfaces": "none"})
    logs, found = np.log(surface()[0]), fit.summary["parameters"]
    nearest = tuple(np.abs(AXIS - found[name]["estimate"]).argmin() for name in ("beta", "rho"))
    assert logs.max() - logs[nearest] < slack
    assert abs(fit.summary["loglik"] - logs.max()) < slack + Z * (fit.summary["loglik_se"] or 0)
    profile = logs.max(axis=1) - logs.max()
    assert np.interp(found["beta"]["lower"], AXIS, profile) == pytest.approx(-1.92, abs=0.1 + 2 * slack)


@pytest.mark.parametrize("method", ["pmmh", "smc"])
def test_mirror_modes_are_found_in_proportion(method):
    """The likelihood is even in x, so the prior alone shares the posterior between its two signs."""
    transitions = {"S -> I": {"probability": "expit(4 * (abs(x) - 2)) * share(I)"}, "I -> S": {"probability": 0.15}}
    parameters = {"x": "normal(1, 2, lower=-2.5, upper=2.5)", "rho": 0.7}
    model = small_sis(transitions=transitions, parameters=parameters, derived={"right": "x > 0"})
    fit = hc.fit(model, method=method, ess=1000, seed=1, quiet=True)
    x = np.linspace(0.01, 2.49, 125)
    likelihood = np.interp(1 / (1 + np.exp(8 - 4 * x)), AXIS, surface()[0][:, np.abs(AXIS - 0.7).argmin()])
    right, left = (likelihood @ stats.norm.pdf(sign * x, 1, 2) for sign in (1, -1))
    assert abs(fit.table["mean"]["right"] - right / (right + left)) < Z * fit.table["mcse_mean"]["right"] < 0.1
    assert fit.warnings[0].startswith("The posterior has several modes: x lies near -2.")


def test_diamond_princess_posterior_and_evidence():
    fit = hc.fit(SHIP, ess=1000, seed=1, quiet=True)
    means = [-6.35, -2.23, -2.24, 2.04, 0.513, 1.86, 6.08]
    sds = np.array([0.84, 2.12, 1.16, 1.25, 0.077, 1.46, 0.50])
    assert fit.converged
    assert (np.abs(fit.table["mean"] - means) < 0.15 * sds).all()
    assert fit.summary["log_evidence"] == pytest.approx(-127.28, abs=0.15)
    assert any(warning.startswith("b0 and b1 are known only in combination") for warning in fit.warnings)
