"""Tracking against the Kalman filter, and taking up a run again."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import EXAMPLES, SHARED, Z, needs_shared, sir

import headcount as hc
from headcount.inference.tracking.regression import Regression
from headcount.results.storage.checkpoint import steps_to_keep
from headcount.results.storage.folders import staged

DAYS = np.arange(3, 30)
REPORTS = np.where(DAYS % 7 == 5, np.nan, np.sin(DAYS / 3) + np.random.default_rng(1).normal(0, 0.5, len(DAYS)))


LONG_DAYS = np.arange(100)
LONG_REPORTS = np.sin(LONG_DAYS / 5)
SMALL = {"particles": 300, "lag": 6, "seed": 2, "quiet": True}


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


@pytest.fixture
def out(tmp_path, monkeypatch):
    """A folder for results without their report, whose figures take longer than a small track does."""

    def write(folder, parts, *_):
        with staged(folder) as scratch:
            for part in parts:
                part.write(scratch)

    monkeypatch.setattr("headcount.api.tracking.write_with_report", write)
    return tmp_path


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


def test_resuming_takes_in_only_the_new_rows_and_gives_what_a_whole_run_would(out):
    settings = {"particles": 5000, "lag": 4, "seed": 3, "quiet": True}
    whole = hc.track(walk(), workers=1, **settings)
    hc.track(walk(DAYS[:20], REPORTS[:20]), out=out, **settings)
    resumed = hc.track(walk(), out=out, resume=True, workers=2, quiet=True)
    assert resumed.summary["steps_run"] == 7
    assert resumed.table.equals(whole.table)
    assert resumed.summary["loglik"] == whole.summary["loglik"]
    pd.testing.assert_frame_equal(hc.load(out).table, whole.table, check_dtype=False)
    assert np.array_equal(hc.load(out).checkpoint().states, whole.checkpoint().states)

    revised = walk(reports=np.where(DAYS == 10, 2.0, REPORTS))
    again = hc.track(revised, out=out, resume=True, quiet=True)
    assert "from time 10 on were revised" in again.summary["notes"][-1]
    assert again.table.equals(hc.track(revised, **settings).table)
    with pytest.raises(hc.InputError, match=r"the fixed values.* changed"):
        hc.track(walk(), out=out, resume=True, set={"sd": 0.2})
    with pytest.raises(hc.InputError, match="--force"):
        hc.track(walk(), out=out)


def test_a_revision_is_redone_from_the_last_checkpoint_before_it(out):
    reports = LONG_REPORTS.copy()
    hc.track(walk(LONG_DAYS, reports), out=out, **SMALL)
    for day, rows, redone_from in ((99, 100, 99), (90, 100, 85), (60, 100, 57), (70, 70, 57), (5, 100, 0)):
        reports[day] += 0.4
        revised = walk(LONG_DAYS[:rows], reports[:rows])
        again = hc.track(revised, out=out, resume=True, quiet=True)
        assert again.summary["steps_run"] == rows - redone_from
        assert f"from time {day} on were revised" in again.summary["notes"][-1]
        assert again.table.equals(hc.track(revised, **SMALL).table)
        assert {int(path.name) for path in out.glob("checkpoints/*")} <= steps_to_keep(rows - 1)
    # A damaged earlier checkpoint only costs time.
    (out / "checkpoints/98/checkpoint.npz").write_bytes(b"PK")
    reports[99] = 0
    assert hc.track(walk(LONG_DAYS, reports), out=out, resume=True, quiet=True).summary["steps_run"] == 15


def test_the_work_after_a_revision_grows_with_its_age_alone():
    for last in range(0, 3000, 7):
        kept = np.array([-1, *sorted(steps_to_keep(last))])
        ages = last - np.arange(last + 1)
        redone = last - kept[np.searchsorted(kept, last - ages) - 1]
        assert (redone <= 4 * ages + 15).all() and len(kept) <= 11
        assert steps_to_keep(last + 7) <= steps_to_keep(last) | set(range(last + 1, last + 8))


def test_a_late_weekly_report_covers_days_that_were_already_taken(out):
    def outbreak(last):
        days = np.arange(1, last + 1)
        return sir(
            parameters={"beta": 0.3},
            data={"file": {"day": days, "ill": days % 3, "weekly": np.where(days % 7, np.nan, 2)}, "time": "day"},
            observations={"ill": "poisson(count(I) + 1)", "weekly": "poisson(entered(I) + 1)"},
        )

    hc.track(outbreak(27), out=out, **SMALL)
    again = hc.track(outbreak(28), out=out, resume=True, quiet=True)
    assert again.summary["notes"][-1].endswith("had already taken, so it was redone from time 15.")
    assert again.table.equals(hc.track(outbreak(28), **SMALL).table)


def test_a_time_limit_stops_where_the_run_can_go_on(out):
    hc.track(walk(DAYS[:20], REPORTS[:20]), out=out, **SMALL)
    with pytest.raises(hc.RunError, match="--resume"):
        hc.track(walk(), out=out, resume=True, time_limit=0, quiet=True)
    with pytest.raises(hc.InputError, match="from a later run"):
        hc.load(out).checkpoint()
    resumed = hc.track(walk(), out=out, resume=True, quiet=True)
    assert resumed.summary["steps_run"] == 5
    assert resumed.table.equals(hc.track(walk(), **SMALL).table)


def test_a_region_that_collapses_does_not_stop_the_others(out):
    rows = {"day": [1, 2, 1, 2], "cases": [2, 40, 2, 3], "place": ["a", "a", "b", "b"]}
    settings = {"set": {"beta": 0.3}, "each": {"place": ["a", "b"]}, "out": out, **SMALL}
    with pytest.raises(hc.RunError, match=r"place=a: .* collapsed on time 2.* results of place=b are in"):
        hc.track(sir(), data=rows, **settings)
    assert (list(hc.load(out).runs), hc.load(out).summary["converged"]) == (["place=b"], False)
    mended = hc.track(sir(), data=rows | {"cases": [2, 4, 2, 3]}, resume=True, **settings)
    assert [run.summary["steps_run"] for run in mended.runs.values()] == [1, 0]
    with pytest.raises(hc.InputError, match="where"):
        hc.track(sir(), data=rows, where={"place": "b"}, set={"beta": 0.3}, out=out / "place=a", resume=True)


def test_a_track_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("headcount.engine.memory.machine_memory", lambda: 2**20)
    with pytest.raises(hc.InputError, match=r"20,000 particles with a lag of 21 would need .* shorter --lag"):
        hc.track(walk())


def test_the_regression_gives_the_normal_posterior():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(20_000, 1))
    regression = Regression(x + rng.normal(size=(20_000, 3)), np.array([1.0, 2.0, -1.0]))
    for reports, mean in ((0, 0), (2, 1), (3, 0.5)):
        drawn, sd = regression.posterior(x, reports), (1 + reports) ** -0.5
        # The fitted slopes' own error makes the mean up to three times as noisy as that of a sample.
        assert abs(drawn.mean() - mean) < 3 * Z * sd / np.sqrt(20_000)
        assert abs(drawn.std() - sd) < Z * sd / np.sqrt(40_000)


def test_smoothed_bands_keep_their_width_when_few_ancestors_are_left():
    reports = np.cumsum(np.random.default_rng(1).normal(0, 0.3, 100)) + np.random.default_rng(2).normal(0, 0.5, 100)
    track = hc.track(walk(LONG_DAYS, reports), particles=20, lag=30, resampling="multinomial", seed=1, quiet=True)
    assert np.median(track.summary["smoothing_ess"]) < 2 and not track.summary["converged"]
    prior = 1 + 0.09 * np.minimum.outer(LONG_DAYS, LONG_DAYS)
    gain = np.linalg.solve(prior + 0.25 * np.eye(100), prior)
    mean, sd, rows = reports @ gain, np.sqrt(np.diag(prior - prior @ gain)), track.series("x")
    held = stats.norm.cdf(rows["q95"], mean, sd) - stats.norm.cdf(rows["q5"], mean, sd)
    assert 0.85 < held.mean() < 0.95


def test_a_count_that_is_reported_exactly_stays_exact():
    reports = {"day": np.arange(1, 9), "cases": [3, 4, 4, 5, 4, 4, 3, 3]}
    model = sir(parameters={"beta": 0.3, "rho": 1}, data={"file": reports, "time": "day"})
    track = hc.track(model, **SMALL)
    assert track.series("S")["regressed"].any()
    for kind in ("filtered", "smoothed"):
        assert track.series("I", kind)[["mean", "q5", "q95"]][1:].T.to_numpy().tolist() == [reports["cases"]] * 3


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
