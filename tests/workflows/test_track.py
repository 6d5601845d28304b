"""Tracking against the Kalman filter, and taking up a run again."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import EXAMPLES, SHARED, Z, needs_shared

import headcount as hc

DAYS = np.arange(3, 30)
REPORTS = np.where(DAYS % 7 == 5, np.nan, np.sin(DAYS / 3) + np.random.default_rng(1).normal(0, 0.5, len(DAYS)))


def walk(days=DAYS, reports=REPORTS):
    return hc.Model(
        states=["A"],
        population={"size": 1},
        time={"start": 0},
        parameters={"sd": 0.3},
        drifting={"x": {"initial": "normal(0, 1)", "next": "normal(x, sd)"}},
        data={"file": {"day": days, "y": reports}, "time": "day"},
        observations={"y": "normal(x, 0.5)"},
    )


def given_reports_until(step, until):
    """The mean and sd of x at `step`, by conditioning the joint normal."""
    seen = ~np.isnan(REPORTS) & (until >= DAYS)
    covariance = 1 + 0.09 * np.minimum.outer(DAYS[seen], DAYS[seen]) + 0.25 * np.eye(seen.sum())
    cross = 1 + 0.09 * np.minimum(step, DAYS[seen])
    gain = np.linalg.solve(covariance, cross)
    return gain @ REPORTS[seen], np.sqrt(1 + 0.09 * step - gain @ cross)


@pytest.mark.parametrize("resampling", ["systematic", "multinomial", "paper"])
def test_forecast_filtered_and_smoothed_values_match_the_normal_answer(resampling):
    track = hc.track(walk(), particles=200_000, lag=5, resampling=resampling, seed=1, quiet=True)
    for kind, ahead in (("forecast", -1), ("filtered", 0), ("smoothed", 5)):
        mean, sd = np.array([given_reports_until(step, step + ahead) for step in range(30)]).T
        rows = track.series("x", kind)
        # Figures come from a sample of 4,096 particles, and a 5% quantile is about twice as noisy as a mean.
        assert (abs(rows["mean"] - mean) < Z * sd / np.sqrt(3000)).all()
        assert (abs(rows["q95"] - stats.norm.ppf(0.95, mean, sd)) < Z * 2.2 * sd / np.sqrt(3000)).all()
    assert track.summary["resampled"]


def test_resuming_takes_in_only_the_new_rows_and_gives_what_a_whole_run_would(tmp_path):
    settings = {"particles": 5000, "lag": 4, "seed": 3, "quiet": True}
    whole = hc.track(walk(), workers=1, **settings)
    hc.track(walk(DAYS[:20], REPORTS[:20]), out=tmp_path, **settings)
    resumed = hc.track(walk(), out=tmp_path, resume=True, workers=2, quiet=True)
    assert resumed.summary["steps_run"] == 7
    assert resumed.table.equals(whole.table)
    assert resumed.summary["loglik"] == whole.summary["loglik"]
    pd.testing.assert_frame_equal(hc.load(tmp_path).table, whole.table, check_dtype=False)
    assert np.array_equal(hc.load(tmp_path).checkpoint().states, whole.checkpoint().states)

    revised = walk(reports=np.where(DAYS == 10, 2.0, REPORTS))
    again = hc.track(revised, out=tmp_path, resume=True, quiet=True)
    assert "from time 10 on were revised" in again.summary["notes"][-1]
    assert again.table.equals(hc.track(revised, **settings).table)
    with pytest.raises(hc.InputError, match="the fixed values changed"):
        hc.track(walk(), out=tmp_path, resume=True, set={"sd": 0.2})
    with pytest.raises(hc.InputError, match="--force"):
        hc.track(walk(), out=tmp_path)


def test_regions_and_a_sweep_in_one_call(tmp_path):
    rows = {"day": np.tile(DAYS, 2), "y": np.append(REPORTS, -REPORTS), "place": np.repeat(["a/b", "c"], len(DAYS))}
    settings = {"particles": 500, "seed": 1, "quiet": True}
    track = hc.track(
        walk(), data=rows, each={"place": ["a/b", "c"]}, sweep={"sd": [0.1, 0.3]}, out=tmp_path, **settings
    )
    assert len(track.runs) == 4
    assert track.runs["place=a/b, sd=0.3"].table.equals(hc.track(walk(), **settings).table)
    assert list(hc.load(tmp_path).runs) == list(track.runs)
    assert "place=c, sd=0.1" in (tmp_path / "report.html").read_text()


def test_the_example_recovers_its_known_rt_better_with_hindsight():
    folder = EXAMPLES / "rt-tracking"
    track = hc.track(folder / "model.toml", particles=10_000, seed=1, quiet=True)
    truth = pd.read_csv(folder / "simulated.csv")["true_Rt"].to_numpy()
    filtered, smoothed = (
        np.std((track.series("Rt", kind)["mean"] - truth)[60:200]) for kind in ("filtered", "smoothed")
    )
    assert smoothed < 0.6 * filtered
    assert 3 <= (~track.series("Rt")["informed"]).sum() <= 14


@needs_shared
def test_tokyo():
    rows = hc.track(SHARED / "models" / "tokyo" / "model.toml", seed=1, quiet=True).series("Rt", "filtered")
    monthly = rows.groupby(rows["time"].str[:7])["mean"].mean()["2020-06":]
    assert monthly.tolist() == pytest.approx([0.95, 1.37, 1.04, 0.96, 0.96, 1.15, 1.09, 1.17], abs=0.07)
