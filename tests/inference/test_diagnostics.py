"""Each warning appears when it should, and seldom otherwise."""

import numpy as np
import pytest
from grid import REPORTS, small_sis
from support import EXAMPLES, sir

import headcount as hc
from headcount.inference.degeneracy import stuck_warnings
from headcount.inference.diagnostics import find_valleys, misfit_warnings, mode_warnings


def fitted(model, **settings):
    return hc.fit(model, seed=1, quiet=True, **settings)


@pytest.mark.parametrize("family", ["normal", "uniform", "exponential", "lognormal", "standard_cauchy"])
def test_one_mode_is_seldom_taken_for_two(family):
    draw = getattr(np.random.default_rng(1), family)
    assert sum(len(find_valleys(draw(size=400), 400)) > 0 for _ in range(200)) <= 2


@pytest.mark.parametrize(("centres", "shares"), [([-2, 2], [0.5, 0.5]), ([0, 7], [0.92, 0.08]), ([-6, 0, 6], None)])
def test_the_valleys_between_modes_are_found(centres, shares):
    rng = np.random.default_rng(1)
    for _ in range(20):
        valleys = find_valleys(rng.normal(rng.choice(centres, 800, p=shares)), 800)
        assert np.searchsorted(centres, valleys).tolist() == list(range(1, len(centres)))


def test_a_parameter_that_the_data_cannot_see_is_named():
    (warning,) = fitted(small_sis(parameters={"beta": "beta(2, 2)", "rho": 0.7, "idle": "gamma(2, 1)"})).warnings
    assert warning.startswith("The data did not move idle from the prior")


def test_two_parameters_known_by_their_product_are_named():
    parameters = {"contacts": "lognormal(0, 1.5)", "risk": "lognormal(-1, 1.5)", "rho": 0.7}
    transitions = {"S -> I": {"rate": "contacts * risk * share(I)"}, "I -> S": {"probability": 0.15}}
    (warning,) = fitted(small_sis(parameters=parameters, transitions=transitions, derived={})).warnings
    assert warning.startswith("contacts and risk are known only in combination (correlation -0.9")


def test_a_report_that_the_model_cannot_explain_is_named():
    data = {"file": {"day": list(REPORTS), "y": list((REPORTS | {1: 20}).values())}, "time": "day"}
    warnings = fitted(small_sis(data=data, observations={"y": "poisson(rho * count(I))"})).warnings
    assert any("outside what the fitted model predicts" in text and "At 1, 20 was" in text for text in warnings)


def test_reports_from_the_model_itself_seldom_seem_to_misfit():
    rng, times = np.random.default_rng(1), list(map(str, range(60)))
    alarms = [misfit_warnings("y", times, rng.poisson(9, 60) * 1.0, rng.poisson(9, (800, 60))) for _ in range(100)]
    assert sum(map(len, alarms)) <= 4


def test_a_noisy_likelihood_is_named():
    data = {"file": {"day": range(1, 31), "cases": [3, 9, 4] * 10}, "time": "day"}
    transitions = {"S -> I": {"probability": "beta * share(I)"}, "I -> S": {"probability": 0.25}}
    model = sir(data=data, transitions=transitions, observations={"cases": "poisson(rho * count(I) + 0.1)"})
    warnings = fitted(model, method="pmmh", filter="bootstrap", particles=2, budget=8000).warnings
    assert any(text.startswith("The likelihood is noisy: with 2 particles") for text in warnings)
    assert any(text.startswith("A chain was stuck") for text in warnings)


def test_chains_that_move_are_not_called_stuck():
    assert not stuck_warnings(np.random.default_rng(1).random((4, 2000)) < 0.1, "")


def test_the_first_study_of_um_and_adhikari_has_mirror_modes():
    fit = fitted(EXAMPLES / "recovery-studies" / "model.toml")
    assert fit.converged
    assert fit.warnings[0].startswith("The posterior has several modes: b1 lies near -")


def test_modes_that_overlap_in_each_parameter_are_found_in_the_pair():
    rng = np.random.default_rng(1)
    along, across = rng.normal(rng.choice([-1.5, 1.5], 3000), 0.8), rng.normal(0, 1.3, 3000)
    mirrored, effective = {"a": along + across, "b": across - along}, {"a": 3000, "b": 3000}
    assert "(a, b) lies near (-1." in mode_warnings(mirrored, mirrored, effective)[0]
    single = {"a": 2 * across + rng.normal(size=3000), "b": across}
    assert not mode_warnings(single, single, effective)
