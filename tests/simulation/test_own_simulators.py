"""hc.Simulator: its filter, its failures, its budget, its workers and its results."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulators import (
    COUNTS,
    LEVELS,
    Walk,
    Walks,
    arrivals,
    assert_posterior,
    poisson_counts,
    walk,
    walk_covariance,
    walk_posterior,
)
from support import Z, assert_unbiased, sir

import headcount as hc
from headcount.inference.methods import sampler_for

QUIET = {"seed": 1, "workers": 1, "quiet": True}
NOISE = {"seen": "normal(level, 1)"}
SMALL = {
    "abc": {"budget": 600, "ess": 50},
    "synthetic": {"budget": 200, "ess": 10, "particles": 10, "options": {"windows": 1}},
    "emulator": {"budget": 150, "ess": 20},
}


@pytest.mark.parametrize("model", [walk(Walk()), walk(Walks(), observations=NOISE)], ids=["one by one", "vectorised"])
def test_the_bootstrap_filter_is_unbiased(model):
    known = np.flatnonzero(~np.isnan(LEVELS))
    covariance = walk_covariance(0)[np.ix_(known, known)] + np.eye(len(known))
    exact = stats.multivariate_normal(0.5 * known, covariance).logpdf(LEVELS[known])
    assert_unbiased(hc.loglik(model, set={"drift": 0.5}, particles=32, repeats=300, seed=1, workers=1), exact)


def test_pmmh_gives_the_exact_posterior_and_smoothed_states():
    fit, (drift, levels) = hc.fit(walk(Walks(), observations=NOISE), **QUIET), walk_posterior()
    assert fit.summary["method"] == "pmmh" and not fit.warnings
    assert_posterior(fit, "drift", drift.mean(), drift.std())
    assert np.all(np.abs(fit.states["mean"] - levels) < Z * fit.states["sd"] / np.sqrt(200))


def test_a_particle_that_raises_is_lost_and_reported():
    class Frail(Walk):
        def step(self, state, parameters, t, rng):
            if rng.random() < 0.1:
                raise ValueError("fell over")
            super().step(state, parameters, t, rng)

    settings = {"set": {"drift": 0.5}, "particles": 64, "repeats": 50, "seed": 1, "workers": 1}
    frail, sound = hc.loglik(walk(Frail()), **settings), hc.loglik(walk(Walk()), **settings)
    assert abs(frail.loglik - sound.loglik - 6 * np.log(0.9)) < Z * np.hypot(frail.standard_error, sound.standard_error)
    assert "ValueError: fell over" in frail.warnings[0]


def test_a_filtered_fit_counts_failures_far_from_the_posterior_and_resumes(tmp_path):
    class Bounded(Walks):
        def step(self, state, parameters, t, rng):
            assert parameters["drift"] > -0.5, "falling"
            return super().step(state, parameters, t, rng)

    model, settings = walk(Bounded(), observations=NOISE), {"method": "smc", "particles": 16, "out": tmp_path}
    first = hc.fit(model, ess=20, **settings, **QUIET)
    assert first.summary["failures"]["count"] > 5 and sum("falling" in text for text in first.warnings) == 1
    assert hc.fit(model, resume=True, **settings, **QUIET).summary["failures"] == first.summary["failures"]
    assert "Failed simulations" in (tmp_path / "report.html").read_text()


def unreliable(parameters, seed):
    if parameters["rate"] > 6:
        raise OverflowError("too <b>many</b>")
    return {"cases": arrivals(parameters, seed)["cases"] * (np.nan if parameters["rate"] < 1 else 1)}


@pytest.mark.parametrize("method", SMALL)
def test_failures_are_counted_and_the_results_load_without_the_function(method, tmp_path):
    calls = []

    def counted(parameters, seed):
        calls.append(parameters["rate"])
        return unreliable(parameters, seed)

    fit = hc.fit(poisson_counts(counted), method=method, out=tmp_path, **SMALL[method], **QUIET)
    failures = fit.summary["failures"]
    assert failures["count"] == sum(not 1 <= rate <= 6 for rate in calls[: failures["runs"]]) > 0
    assert all(not 1 <= item["parameters"]["rate"] <= 6 for item in failures["examples"])
    assert any("OverflowError" in item["problem"] for item in failures["examples"])
    assert any(f"{failures['count']:,} of {failures['runs']:,} simulations failed" in text for text in fit.warnings)
    assert fit.table["q97.5"]["rate"] < 6.3
    assert method == "synthetic" or len(calls) <= SMALL[method]["budget"]
    page = (tmp_path / "report.html").read_text()
    assert "too &lt;b&gt;many" in page and "approximate" in page

    made, loaded = len(calls), hc.load(tmp_path)
    assert len(calls) == made and loaded.table.equals(fit.table)
    hc.save(loaded, tmp_path / "copy")
    with pytest.raises(hc.InputError, match="do not store"):
        hc.fit(loaded.model, **QUIET)


def test_a_model_files_faults_are_counted_too():
    model = sir(parameters={"beta": "uniform(0, 6)", "rho": 0.6})
    fit = hc.fit(model, method="abc", budget=400, ess=20, **QUIET)
    assert fit.summary["failures"]["count"] > 0
    assert "outside 0 to 1" in fit.summary["failures"]["examples"][0]["problem"]


@pytest.mark.parametrize("method", SMALL)
def test_a_run_that_is_stopped_at_every_step_ends_the_same(method, tmp_path):
    settings = {"method": method, **SMALL[method], **QUIET}
    if method == "emulator":
        settings["options"] = {"waves": 2}
    whole, stops = hc.fit(poisson_counts(), **settings), 0

    step, taken = sampler_for(method).step, []

    def once(sampler, state):
        if taken:
            raise KeyboardInterrupt
        taken.append(True)
        return step(sampler, state)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampler_for(method), "step", once)
        while not (tmp_path / "summary.json").exists():
            taken.clear()
            try:
                hc.fit(poisson_counts(), out=tmp_path, resume=True, **settings)
            except KeyboardInterrupt:
                stops += 1
    assert stops > 2 and hc.load(tmp_path).draws["posterior"].equals(whole.draws["posterior"])
    assert json.loads((tmp_path / "summary.json").read_text())["failures"] == whole.summary["failures"]


def test_processes_give_the_draws_of_one_thread_and_seed_the_global_generator():
    def legacy(rate, seed):
        return pd.DataFrame({"cases": np.random.poisson(rate, 12)})  # noqa: NPY002

    def seeded(rate, seed):
        return {"cases": np.random.RandomState(seed).poisson(rate, 12)}

    apart = hc.fit(poisson_counts(legacy, processes=True), **SMALL["abc"], **(QUIET | {"workers": 2}))
    together = hc.fit(poisson_counts(seeded), **SMALL["abc"], **QUIET)
    assert apart.draws["posterior"].equals(together.draws["posterior"]) and apart.states.equals(together.states)


def test_series_are_placed_by_step_or_by_row_and_data_may_come_later():
    data = pd.DataFrame({"date": ["2020-03-03", "2020-03-05", "2020-03-08"], "cases": [2, 4, 7], "note": [1, 1, 1]})
    keys = {"observations": {"cases": "poisson(rho * ill)"}, "derived": {"odds": "rho / (1 - rho)", "twice": "2 * ill"}}
    for series, time in ((np.arange(30), {"start": "2020-03-01"}), ([2, 4, 7], None)):
        model = hc.Simulator(
            lambda *_, ill=series: {"ill": ill}, {"rho": "beta(2, 2)"}, time=time, processes=False, **keys
        )
        fit = hc.fit(model, data=data, **SMALL["abc"], **QUIET)
        means = fit.states.set_index(["name", "time"])["mean"]
        assert (means["ill", "2020-03-05"], means["twice", "2020-03-08"]) == (4, 14) and "odds" in fit.summary[
            "derived"
        ]


def test_a_study_simulates_its_data_with_the_function():
    study = hc.study(poisson_counts(), replicates=4, truth={"rate": 2}, **SMALL["abc"], **QUIET)
    assert abs(study.replicates["estimate"].mean() - 2) < Z * np.sqrt(2 / len(COUNTS) / 4)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (lambda: hc.Simulator("f.py", {"a": "normal(0, 1)"}), {}, "must be a function"),
        (lambda: walk(Walk), {}, r"Walk\(\)"),
        (lambda: hc.Simulator(arrivals, {"rate": "gama(1, 1)"}), {}, "Did you mean 'gamma'"),
        (lambda: hc.Simulator(arrivals, {"rate": "gamma(1, 1)"}), {}, "no data"),
        (lambda: poisson_counts(observations={"cases": "poisson(count(I))"}), {}, "Return the count"),
        (lambda: poisson_counts(lambda *_: {"case": COUNTS}), {}, "all .* failed.*Did you mean 'case'"),
        (lambda: poisson_counts(lambda *_: [*COUNTS, 1]), {"method": "emulator"}, "13 values, but the data have 12"),
        (lambda: poisson_counts(lambda *_: 1 / 0), {"method": "synthetic", "budget": 100}, "ZeroDivisionError"),
        (poisson_counts, {"method": "pmmh"}, "needs a likelihood"),
        (lambda: walk(Walk()), {"method": "gibbs"}, "needs a model file"),
        (poisson_counts, {"set": {"rate": 1}}, "every parameter is fixed"),
        (poisson_counts, {"options": {"summaries": "mean"}}, "windows, reports or a Python function"),
        (poisson_counts, {"options": {"summaries": lambda series: series["x"]}}, "KeyError"),
        (poisson_counts, {"particles": 10}, "--budget"),
        (poisson_counts, {"method": "synthetic", "particles": 5}, "at least 12 simulations"),
        (poisson_counts, {"method": "emulator", "options": {"emulator": "analog"}}, "'analogue'"),
        (poisson_counts, {"method": "emulator", "options": {"bounds": "rate 5"}}, "two ends"),
        (poisson_counts, {"method": "emulator", "options": {"reuse": "nowhere"}}, "results of a fit"),
    ],
)
def test_mistakes_are_named(model, settings, message):
    with pytest.raises(hc.InputError, match=message):
        hc.fit(model(), **settings, **QUIET)
