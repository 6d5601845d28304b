"""Forecasts, against the plain recursion and closed forms; and their files."""

import json
import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import sir_exits, small_sir
from exact import binomial, forward
from scipy import stats
from support import Z, sir

import headcount as hc
from headcount.results.forecasting.scores import HUB_LEVELS, naive_runs, quantiles, weighted_interval_score
from headcount.workflows.forecast.origins import origin_of

RUN = {"seed": 1, "workers": 1, "quiet": True}
REPORTS = {1: 2, 2: 3, 3: 3, 5: 5}


@cache
def fitted(method="pmmh", **settings):
    return hc.fit(sir(), method=method, ess=50, **settings, **RUN)


@pytest.mark.parametrize("source", ["fit", "track"])
def test_a_forecast_is_the_plain_recursion_carried_on(source):
    def density(counts, _, step):
        return binomial(REPORTS[step], counts["I"], 0.6) if step in REPORTS else 1

    _, beliefs = forward([({"S": 9, "I": 3}, 1)], sir_exits, density, 8)
    mean = sum(counts["I"] * chance for counts, chance in beliefs)
    square = sum(counts["I"] ** 2 * chance for counts, chance in beliefs)
    start = hc.fit(small_sir(), ess=2000, **RUN) if source == "fit" else hc.track(small_sir(), lag=0, **RUN)
    forecast = hc.forecast(start, steps=3, **RUN)
    hidden, report = (forecast.series(name).iloc[-1] for name in ("I", "cases"))
    assert (hidden["step"], hidden["horizon"]) == (8, 3)
    for row, expected, variance in (
        (hidden, mean, square - mean**2),
        (report, 0.6 * mean, 0.24 * mean + 0.36 * (square - mean**2)),
    ):
        assert abs(row["mean"] - expected) < Z * math.sqrt(variance / 2000)
        assert abs(row["sd"] ** 2 / variance - 1) < Z * math.sqrt(3 / 2000)


@pytest.mark.parametrize(
    ("method", "settings", "said"),
    [
        ("pmmh", {}, ""),
        ("smc", {}, ""),
        ("mle", {}, "too narrow"),
        ("pmmh", {"mean_field": True}, "mean-field"),
        ("gibbs", {}, ""),
        ("abc", {"budget": 2000}, ""),
        ("synthetic", {"particles": 16, "options": {"windows": 2}}, "not the hidden states"),
    ],
)
def test_a_saved_fit_runs_on_from_its_own_hidden_paths(method, settings, said, tmp_path):
    model = sir(observations={"cases": "poisson(rho * count(I))"})
    fit = hc.fit(model, method=method, ess=50, **settings, **RUN)
    fit.write(tmp_path)
    loaded = hc.load(tmp_path)
    stored = fit.draws["hidden_states"]["count"].sel(group="all").to_numpy()
    stored = stored.reshape(-1, *stored.shape[2:])
    again = origin_of(loaded).pasts((np.arange(len(stored)) + 0.5) / len(stored)).counts.sum(axis=2)
    assert np.allclose(again, stored)
    one, other = (hc.forecast(source, runs=200, scenarios={"same": "beta = beta"}, **RUN) for source in (fit, loaded))
    pd.testing.assert_frame_equal(one.table, other.table)
    assert not one.differences[["mean", "sd"]].to_numpy().any()
    assert said in " ".join([*one.warnings, *one.summary["notes"]])


def test_the_workers_make_no_difference():
    asked = {"runs": 400, "scenarios": {"half": "beta = beta / 2 from 2"}, "seed": 3, "quiet": True}
    one, two = (hc.forecast(fitted(), workers=workers, **asked) for workers in (1, 2))
    pd.testing.assert_frame_equal(one.table, two.table)
    pd.testing.assert_frame_equal(one.differences, two.differences)


def dated(times, **keys):
    data = {"file": {"date": times, "area": ["north"] * len(times), "cases": [2] * len(times)}, "time": "date"}
    model = sir(
        data=data | {"where": {"area": "north"}}, time=None, parameters={"beta": 0.3, "rho": 0.6},
        observations={"cases": "poisson(rho * entered(I) + 1)"}, **keys,
    )  # fmt: skip
    return hc.track(model, particles=500, lag=0, **RUN)


def test_weekly_reports_in_the_hubverse_layout():
    forecast = hc.forecast(dated(["2024-01-06", "2024-01-13", "2024-01-20"]), runs=200, **RUN)
    hub = forecast.hubverse
    assert list(hub) == [
        "reference_date", "target", "horizon", "target_end_date", "location", "output_type", "output_type_id", "value",
    ]  # fmt: skip
    assert set(zip(hub["reference_date"], hub["target"], hub["location"], hub["output_type"], strict=True)) == {
        ("2024-01-20", "cases", "north", "quantile")
    }
    weeks = (pd.to_datetime(hub["target_end_date"]) - pd.Timestamp("2024-01-20")).dt.days / 7
    assert (weeks == hub["horizon"]).all()
    values = hub.pivot(index="output_type_id", columns="horizon", values="value")
    assert values.shape == (23, 4)
    assert (values.diff().dropna() >= 0).all(axis=None)
    assert values.loc[0.95].tolist() == forecast.reports["q95"].tolist()
    weekly = forecast.series("entered(I)")["mean"].to_numpy().reshape(4, 7).sum(axis=1)
    assert np.allclose(forecast.series("mean(cases)")["mean"], 0.6 * weekly + 1)


def test_monthly_reports_fall_on_each_months_last_day():
    forecast = hc.forecast(dated(["2023-10", "2023-11", "2023-12"]), runs=20, **RUN)
    assert forecast.series("cases")["time"].tolist() == ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"]


def test_a_track_carries_on_its_running_totals():
    model = small_sir(derived={"infected": "ever(I)"})
    forecast = hc.forecast(hc.track(model, particles=500, lag=0, **RUN), steps=3, runs=200, **RUN)
    assert np.allclose(forecast.series("infected")["mean"], 12 - forecast.series("S")["mean"].to_numpy())


def test_the_weighted_interval_score_is_that_of_its_definition():
    predicted, observed = stats.norm.ppf(HUB_LEVELS, 10, 3)[:, None], np.array([1.0, 9.5, 14.0])
    total = abs(observed - predicted[11]) / 2
    for k in range(11):
        alpha, low, high = 2 * HUB_LEVELS[k], predicted[k], predicted[22 - k]
        total += alpha / 2 * (high - low + 2 / alpha * (np.maximum(low - observed, 0) + np.maximum(observed - high, 0)))
    assert np.allclose(weighted_interval_score(predicted, observed), total / 11.5)


def test_the_naive_forecast_spreads_as_a_walk_about_the_last_report():
    runs = naive_runs(np.array([100.0, 103, 100, 103]), 4, np.random.default_rng(1))
    assert np.allclose(runs.mean(axis=0), 103)
    assert np.allclose(runs.var(axis=0), 9 * np.arange(1, 5), rtol=Z * math.sqrt(2 / 5000))
    assert quantiles(np.array([[3.0], [np.nan], [1], [2], [4]]), [0.25, 0.5, 0.99]).ravel().tolist() == [1, 2, 4]


@pytest.mark.parametrize("start", [lambda model: hc.fit(model, ess=50, **RUN), lambda model: hc.track(model, **RUN)])
def test_a_backtest_sees_nothing_after_its_cut_off(start):
    def scored(cases):
        model = small_sir(data={"file": {"day": [1, 2, 3, 4, 5], "cases": cases}, "time": "day"})
        return hc.forecast(start(model), steps=2, backtest=[3], runs=200, **RUN)

    low, high = scored([2, 3, 3, 1, 0]), scored([2, 3, 3, 5, 7])
    assert low.backtest["time"].tolist() == [4, 5]
    assert high.backtest["observed"].tolist() == [5, 7]
    pd.testing.assert_frame_equal(low.backtest.filter(like="q"), high.backtest.filter(like="q"))
    inside = (high.backtest["q5"] <= [5, 7]) & (high.backtest["q95"] >= [5, 7])
    assert high.scores.loc["cases", "cover90"] == inside.mean() < 1
    assert any("too narrow" in warning for warning in high.warnings)


def test_intervals_cover_simulated_outbreaks():
    """A quick version of benchmarks/forecasts.py, from tracks. An outbreak's reports count as one trial."""
    keys = {
        "population": {"size": 100_000},
        "initial": {"I": {"count": 200}},
        "parameters": {"rho": 0.6},
        "drifting": {"beta": {"initial": "uniform(0.25, 0.4)", "next": "normal(beta, 0.01, lower=0, upper=1)"}},
        "observations": {"cases": "negative_binomial(rho * count(I), 50)"},
    }
    model = sir(data={"file": {"day": range(1, 11), "cases": [100] * 10}, "time": "day"}, **keys)
    covered = []
    for run, truth in hc.simulate(model, steps=17, runs=120, seed=2, workers=1).groupby("run"):
        cases = truth["cases"].to_numpy(float)
        known = model.with_reports(model.reports.steps, {"cases": cases[1:11]})
        track = hc.track(known, particles=1000, lag=0, seed=run, workers=1, quiet=True)
        reports = hc.forecast(track, steps=7, runs=250, seed=run, workers=1, quiet=True).reports
        covered.append(np.mean((reports["q5"] <= cases[11:]) & (cases[11:] <= reports["q95"])))
    assert 0.85 <= np.mean(covered) <= 0.95


def test_a_forecast_is_added_to_its_folder_and_replaced_there(tmp_path):
    hc.save(fitted(), tmp_path)
    draws = (tmp_path / "posterior.nc").read_bytes()
    forecast = hc.forecast(tmp_path, runs=100, scenarios={"=<b>half": "beta = beta / 2"}, **RUN)
    assert pd.read_csv(tmp_path / "forecast.csv")["scenario"].unique().tolist() == ["baseline", "'=<b>half"]
    assert pd.read_csv(tmp_path / "hubverse.csv")["scenario_id"].nunique() == 2
    assert json.loads((tmp_path / "forecast.json").read_text())["averted"][0]["q50"] == forecast.averted["q50"].iloc[0]
    for page in ((tmp_path / "report.html").read_text(), forecast._repr_html_()):
        assert "&lt;b&gt;half" in page
        assert "<b>" not in page
    hc.forecast(tmp_path, steps=2, runs=100, **RUN)
    assert pd.read_csv(tmp_path / "forecast.csv")["horizon"].max() == 2
    assert not (tmp_path / "differences.csv").exists()
    assert (tmp_path / "posterior.nc").read_bytes() == draws


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"steps": 0}, "steps must be a whole number from 1"),
        ({"runs": 2.5}, "runs must be"),
        ({"steps": 900_000, "runs": 1_000_000}, "GB. Use fewer"),
        ({"backtest": 0}, "backtest must be"),
        ({"backtest": [5]}, "give cut-offs from time 3 to time 3"),
        ({"scenarios": ["beta = 0"]}, "by name"),
        ({"scenarios": {"baseline": "beta = 0"}}, "needs a name"),
        ({"scenarios": {"a": "bta = 0"}}, "scenario 'a': 'bta' is not .* Did you mean 'beta'"),
        ({"scenarios": {"a": "beta"}}, "cannot read 'beta'. Write it as"),
        ({"scenarios": {"a": "beta = 0 from"}}, "cannot read"),
        ({"scenarios": {"a": "beta = gamma"}}, "scenario 'a': unknown name 'gamma'"),
        ({"scenarios": {"a": "beta = __import__('os')"}}, "unknown function"),
        ({"scenarios": {"a": "beta = 0 from 2020-01-01"}}, "time is a number, but this is a date"),
        ({"scenarios": {"a": "beta = 0 from -3"}}, "before the model's start"),
        ({"scenarios": {"a": "beta = 0 from 4 until 3"}}, "ends before it begins"),
        ({"scenarios": {"a": "beta = 0 from 400"}}, "begins after the forecast ends"),
        ({"scenarios": {"a": "beta = 0 for age > 3"}}, "unknown name 'age'"),
        ({"scenarios": {"a": "beta = 500"}}, "runs failed. The first was on time 6, in the scenario 'a'.*left 0 to 1"),
    ],
)
def test_bad_requests(asked, said):
    with pytest.raises(hc.InputError, match=said):
        hc.forecast(fitted(), **({"runs": 50} | asked), **RUN)


def test_what_cannot_be_run_on(tmp_path):
    track = hc.track(small_sir(), particles=100, lag=0, **RUN)
    with pytest.raises(hc.InputError, match="keeps only the present"):
        hc.forecast(track, scenarios={"past": "beta = 0 from 2"}, **RUN)
    with pytest.raises(hc.InputError, match="several runs"):
        hc.forecast(hc.track(small_sir(), particles=100, lag=0, sweep={"beta": [0.5, 0.7]}, **RUN), **RUN)
    for source, said in ((sir(), "not Model"), (tmp_path / "absent", "not a folder"), (tmp_path, "not a whole")):
        with pytest.raises(hc.InputError, match=said):
            hc.forecast(source, **RUN)
