"""Recursive Bayes against posteriors found on a grid."""

import numpy as np
import pytest
from captures import FLAT, cjs, cjs_posterior, simulate_cjs
from support import Z, sir

import headcount as hc
from headcount.errors import HeadcountError
from headcount.inference.recursive.resampling import resample_by_part

HISTORIES = simulate_cjs(200, 10, 0.7, 0.4, seed=3)


def test_each_stage_is_the_posterior_of_the_data_so_far(tmp_path):
    fit = hc.fit(cjs(HISTORIES), method="recursive", ess=150, seed=1, quiet=True, out=tmp_path)
    assert fit.converged
    assert "approximate" in fit.warnings[0]
    stages = fit.summary["stages"]
    assert [stage["until"] for stage in stages] == list(range(2, 10))
    for stage in stages:
        for name, (mean, sd) in cjs_posterior([history[: stage["until"] + 1] for history in HISTORIES]).items():
            error = sd / np.sqrt(fit.table["ess_bulk"][name])
            assert abs(stage["figures"][name]["mean"] - mean) < Z * error < 0.25 * sd
            assert abs(stage["figures"][name]["sd"] - sd) < Z * error
    assert hc.load(tmp_path).draws["stages"]["phi"].sizes["time"] == 8
    assert "Stage by stage" in (tmp_path / "report.html").read_text()


def test_it_warns_when_few_draws_survive():
    model = cjs(simulate_cjs(3000, 8, 0.8, 0.5, seed=1), parameters={"phi": {"prior": FLAT, "by": "t"}, "p": FLAT})
    fit = hc.fit(model, method="recursive", budget=8000, seed=1, quiet=True)
    assert not fit.converged
    assert any("Few distinct draws survive" in warning for warning in fit.warnings)
    assert fit.table["ess_bulk"].max() < 50


def test_a_model_of_counts():
    model, grid = sir(), (np.arange(40) + 0.5) / 40
    weights = np.exp([hc.loglik(model, filter="exact", repeats=1, set={"beta": beta}).loglik for beta in grid])
    fit = hc.fit(model, method="recursive", filter="bootstrap", ess=300, seed=1, quiet=True)
    assert fit.converged
    assert abs(fit.table["mean"]["beta"] - np.average(grid, weights=weights)) < Z * fit.table["mcse_mean"]["beta"]
    infected = fit.draws["hidden_states"]["count"].sel(group="all", state="I", time=5)
    assert infected.min() >= 5  # the paths are those of the last stage, which saw the last report


def test_resampling_weighs_draws_by_the_later_parts():
    logliks = np.log([[1, 1], [2, 1], [3, 2], [1e-300, 5]])
    picks, _ = resample_by_part(np.tile(logliks, (2500, 1)), np.random.default_rng(1))
    for stage, shares in ((1, np.array([1, 2, 3, 0]) / 6), (2, np.array([1, 2, 6, 0]) / 9)):
        assert np.bincount(picks[stage] % 4, minlength=4) / 10_000 == pytest.approx(shares, abs=Z * 0.006)


def test_a_stopped_run_and_other_workers_give_the_same_draws(tmp_path):
    keys = {"method": "recursive", "ess": 30, "seed": 2, "quiet": True}
    model = cjs([history[:5] for history in HISTORIES])
    whole, fit = hc.fit(model, workers=1, **keys), None
    for attempt in range(200):
        try:
            limits = {"resume": attempt > 0, "checkpoint_every": 0, "time_limit": 0.05}
            fit = hc.fit(model, out=tmp_path, workers=2, **keys, **limits)
            break
        except HeadcountError as error:
            assert "resume" in str(error)
    assert attempt > 0
    assert fit.draws["posterior"].equals(whole.draws["posterior"])
