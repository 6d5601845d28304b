"""ABC, the synthetic likelihood and the emulators against posteriors found another way."""

from collections import Counter

import numpy as np
import pytest
from exact import binomial, forward
from scipy import stats
from simulators import COUNTS, RATE, assert_posterior, poisson_counts
from support import Z, sir

import headcount as hc

QUIET = {"seed": 1, "workers": 1, "quiet": True}
REPORTS = {1: 2, 3: 3, 5: 4}


def total(series):
    return {"total": series["cases"].sum()}


def test_abc_on_a_sufficient_summary_is_exact_and_stops_early():
    fit = hc.fit(poisson_counts(), method="abc", options={"summaries": total}, budget=40_000, ess=300, **QUIET)
    assert fit.summary["sampler"]["tolerance"] == 0
    assert fit.summary["sampler"]["simulations"] < 30_000
    assert_posterior(fit, "rate", RATE.mean(), RATE.std())


def test_abc_with_its_own_summaries():
    fit = hc.fit(poisson_counts(), **QUIET)
    assert fit.summary["method"] == "abc" and "approximate" in fit.warnings[0]
    assert_posterior(fit, "rate", RATE.mean(), RATE.std(), slack=0.1)


def test_abc_weighs_its_draws_by_the_prior():
    """With one count the prior matters, and unweighted draws would follow the proposal instead."""
    model = hc.Simulator(
        lambda rate, seed: np.random.default_rng(seed).poisson([rate]), {"rate": "gamma(20, 4)"}, data=[11],
        processes=False, runs_per_task=64,
    )  # fmt: skip
    assert_posterior(hc.fit(model, budget=20_000, **QUIET), "rate", 31 / 5, 31**0.5 / 5)


def test_abc_on_a_model_file_matches_the_forward_recursion():
    def loglik(beta):
        return forward(
            [(Counter(S=7, I=3), 1.0)],
            lambda counts, step: {"S": {"I": beta * counts["I"] / 10}, "I": {"R": 0.25}},
            lambda counts, memory, step: binomial(REPORTS[step], counts["I"], 0.6) if step in REPORTS else 1.0,
            5,
        )[0]

    grid = (np.arange(20) + 0.5) / 20
    weights = np.exp([loglik(beta) for beta in grid])
    mean = np.average(grid, weights=weights)
    data = {"file": {"day": list(REPORTS), "cases": list(REPORTS.values())}, "time": "day"}
    fit = hc.fit(sir(population={"size": 10}, data=data), method="abc", budget=300_000, ess=200, **QUIET)
    assert_posterior(fit, "beta", mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)
    # The hidden paths are those of the accepted runs, which gave these very reports.
    assert fit.summary["sampler"]["tolerance"] == 0
    assert fit.draws["hidden_states"]["count"].sel(state="I", time=5).min() >= 4


def test_abc_says_when_the_tolerance_is_all_that_its_width_shows():
    model = hc.Simulator(lambda a, seed: [a, 2 * a], {"a": "normal(0, 1)"}, data=[0.5, 1.0], processes=False)
    fit = hc.fit(model, budget=1500, ess=100, **QUIET)
    assert not fit.converged and "reflect the tolerance" in fit.warnings[1]


def test_synthetic_likelihood():
    fit = hc.fit(poisson_counts(), method="synthetic", options={"summaries": total}, ess=200, **QUIET)
    assert "approximate" in fit.warnings[0] and "log_evidence" not in fit.summary
    assert_posterior(fit, "rate", RATE.mean(), RATE.std(), slack=0.1)


def test_a_model_that_misses_the_data_is_named():
    data = {"day": list(range(len(COUNTS))), "cases": [0] * 6 + [40] * 6}
    fit = hc.fit(poisson_counts(data=data), budget=4000, **QUIET)
    assert any("No simulation from the posterior reaches" in warning for warning in fit.warnings)


TIMES = np.arange(8.0)
LINE = 1 + 0.5 * TIMES + np.array([0.9, -0.6, 0.2, 1.1, -1.3, 0.4, -0.2, -0.7])


def line(**changes):
    keys = {"data": {"day": TIMES, "y": LINE}, "observations": {"y": "normal(level, sqrt(variance))"}}
    priors = {"a": "uniform(-4, 6)", "b": "uniform(-1, 2)", "variance": "inverse_gamma(3, 2)"}
    return hc.Simulator(lambda a, b, seed: a + b * TIMES, priors, processes=False, **(keys | changes))


@pytest.fixture(scope="module")
def emulated():
    return hc.fit(line(), method="emulator", options={"emulator": "gp", "runs": 80, "waves": 1}, ess=1000, **QUIET)


def test_the_gaussian_process_and_its_gibbs_updates_give_a_regressions_posterior(emulated):
    design = np.column_stack([np.ones(8), TIMES])
    estimate, squares = np.linalg.lstsq(design, LINE)[:2]
    variance = stats.invgamma(3 + (8 - 2) / 2, scale=2 + squares[0] / 2)
    sds = np.sqrt(variance.mean() * np.diag(np.linalg.inv(design.T @ design)))
    for name, mean, sd in zip("ab", estimate, sds, strict=True):
        assert_posterior(emulated, name, mean, sd)
    found = emulated.summary["parameters"]["variance"]
    assert abs(found["mean"] - variance.mean()) < Z * found["mcse_mean"]
    assert np.allclose(emulated.draws["latent"]["curve"].mean(["chain", "draw"]), design @ estimate, atol=Z * 0.02)
    assert emulated.draws["design"]["input"].values.tolist() == ["a", "b"]


def test_later_waves_bring_the_emulator_to_the_exact_posterior():
    fit = hc.fit(poisson_counts(), method="emulator", options={"emulator": "gp", "runs": 200}, **QUIET)
    assert_posterior(fit, "rate", RATE.mean(), RATE.std(), slack=0.25)
    assert abs(fit.summary["sampler"]["held_out"]["cases"]["coverage"] - 0.95) < 0.04


def test_the_analogue_emulator_finds_the_variance_and_memory_of_the_runs():
    covariance = 4 * np.exp(-np.abs(TIMES[:, None] - TIMES) / 3)
    root = np.linalg.cholesky(covariance)

    def wander(a, seed):
        return a + root @ np.random.default_rng(seed).standard_normal(8)

    model = hc.Simulator(wander, {"a": "uniform(-10, 15)"}, data=LINE, processes=False)
    fit, weights = hc.fit(model, method="emulator", **QUIET), np.linalg.solve(covariance, np.ones(8))
    assert_posterior(fit, "a", weights @ LINE / weights.sum(), weights.sum() ** -0.5, slack=0.15)
    held = fit.summary["sampler"]["held_out"]["reported"]
    assert abs(held["rmse"] - 2) < 0.3 and abs(held["coverage"] - 0.95) < 0.04


def test_a_design_is_reused_only_for_the_same_model(emulated, tmp_path):
    hc.save(emulated, tmp_path)
    options = {"reuse": tmp_path, "emulator": "gp", "waves": 1}
    again = hc.fit(line(data={"day": TIMES, "y": LINE + 1}), method="emulator", options=options, ess=50, **QUIET)
    assert (again.summary["sampler"]["reused"], again.summary["sampler"]["simulations"]) == (80, 0)
    assert abs(again.table["mean"]["a"] - emulated.table["mean"]["a"] - 1) < 0.5
    with pytest.raises(hc.InputError, match="no longer gives the runs"):
        hc.fit(
            line(observations={"y": "normal(2 * level, sqrt(variance))"}), method="emulator", options=options, **QUIET
        )
    with pytest.raises(hc.InputError, match="other reports or times"):
        hc.fit(line(data={"day": 2 * TIMES, "y": LINE}), method="emulator", options=options, **QUIET)


def test_a_posterior_cut_off_by_the_design_says_so():
    options = {"bounds": "rate 1 5", "runs": 64, "design": "sobol"}
    fit = hc.fit(poisson_counts(), method="emulator", options=options, ess=50, **QUIET)
    assert fit.draws["posterior"]["rate"].max() <= 5
    assert any("edge of the design" in warning for warning in fit.warnings)
