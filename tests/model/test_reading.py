"""What a model file means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SHIP, sir

import headcount as hc

ENTRIES = {"cases": "poisson(entered(I) + 1)"}


def dated(dates, cases, **keys):
    return {"file": pd.DataFrame({"date": dates, "cases": cases}), "time": "date", **keys}


def test_absent_dates_and_empty_cells_are_missing():
    model = sir(time=None, data=dated(["2020-03-04", "2020-03-01", "2020-03-02"], [3, None, 0]))
    assert hc.check(model).data == {"time": ["2020-03-01", "2020-03-02", "2020-03-04"], "cases": [None, 0, 3]}
    assert np.array_equal(model.reports.on_steps("cases", 3), [np.nan, 0, np.nan, 3], equal_nan=True)


@pytest.mark.parametrize(
    ("dates", "cases", "start"),
    [
        (["2020-03-08", "2020-03-15", "2020-03-22"], [1, 2, 3], "2020-03-01"),
        (["2020-03-08", "2020-03-15", "2020-03-22"], [None, 2, 3], "2020-03-08"),
        (["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"], [1, 2, 3, 4], "2019-12-31"),
    ],
)
def test_entries_reported_in_the_first_row_move_the_start_back_one_interval(dates, cases, start):
    assert hc.check(sir(time=None, data=dated(dates, cases), observations=ENTRIES)).to_dict()["start"] == start


def test_monthly_reports_cover_calendar_months():
    model = sir(time=None, data=dated(["2020-01-31", "2020-02-29", "2020-03-31"], [1, 2, 3]), observations=ENTRIES)
    steps = model.reports.steps
    assert (steps - model.reports.window_starts("cases", steps[-1])[steps]).tolist() == [31, 29, 31]


def test_each_observation_has_its_own_interval_unless_every_gives_it():
    data = {"file": {"day": [2, 4, 6, 8], "cases": [1, 1, 1, 1], "gone": [None, 1, None, 1]}, "time": "day"}
    observations = ENTRIES | {"gone": "poisson(entered(R) + 1)"}
    assert sir(data=data, observations=observations).reports.intervals == {"cases": 2, "gone": 4}
    assert sir(data=data | {"every": 1}, observations=observations).reports.intervals == {"cases": 1, "gone": 1}


def test_the_hour_of_a_daily_bulletin_is_dropped():
    model = sir(time=None, data=dated(["2020-03-01T18:00", "2020-03-02T17:00"], [1, 2]))
    assert hc.check(model).data["time"] == ["2020-03-01", "2020-03-02"]


def test_data_columns_and_their_changes_in_an_observation():
    data = {"file": {"day": [0, 1, 3], "cases": [4, 9, 7], "tests": [10, 20, 30]}, "time": "day"}
    model = sir(data=data, observations={"cases": "normal(tests / 2, 1 + abs(change(cases)))"})
    expected = stats.norm.logpdf([4, 9, 7], [5, 10, 15], [1, 6, 3]).sum()
    assert hc.loglik(model, set={"beta": 0.3}, repeats=1).loglik == pytest.approx(expected)
    assert hc.simulate(model, steps=1)["cases"].tolist() == [5, 10]  # only a weight, so its mean is written


def test_agents_who_differ_only_in_ways_the_model_ignores_share_a_cohort():
    people = pd.DataFrame({"age": np.arange(100), "name": [f"p{n}" for n in range(100)]})
    model = sir(population=people, transitions={"S -> I": {"probability": "beta * (1 + (age >= 60)) / 2 * share(I)"}})
    assert hc.check(model).to_dict()["cohorts"] == 2


def test_a_parameter_by_a_column_and_python_keywords_as_names():
    people = {"file": {"class": ["a", "b", "c"], "n": [10, 20, 40]}, "count": "n"}
    model = sir(
        population=people, initial=None, parameters={"lambda": {"prior": "beta(1, 1)", "by": "class"}},
        transitions={"S -> I": {"probability": "lambda * (class not in ('c',))"}}, data=None, observations=None,
    )  # fmt: skip
    assert model.parameters.free == ("lambda[a]", "lambda[b]", "lambda[c]")
    run = hc.simulate(model, steps=1, mean_field=True, set={"lambda[b]": 0.5, "lambda": 0.1})
    assert run["I"].tolist() == pytest.approx([0, 11])


def test_derived_quantities_and_dates_in_transitions():
    model = sir(
        time={"start": "2020-03-01"}, derived={"half": "rho / 2"}, data=None, observations=None,
        transitions={"I -> R": {"probability": "half if t >= '2020-03-03' else 0"}},
    )  # fmt: skip
    assert hc.simulate(model, steps=2, mean_field=True)["R"].tolist() == pytest.approx([0, 0, 0.9])


def test_where_replaces_the_files_value():
    rows = {"day": [1, 1, 2, 2], "place": ["x", "y", "x", "y"], "cases": [1, 2, 3, 4]}
    model = sir(data={"file": rows, "time": "day", "where": {"place": "x"}})
    assert hc.check(model, where={"place": "y"}).data["cases"] == [2, 4]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_as_windows_saves_it(tmp_path, encoding):
    folder = hc.example("diamond-princess", tmp_path)
    (folder / "model.toml").write_bytes(SHIP.read_text().replace("\n", "\r\n").encode(encoding))
    assert hc.check(folder / "model.toml").to_dict() == hc.check(SHIP).to_dict()


def test_names_keep_their_spelling():
    micro = "\N{MICRO SIGN}"
    model = sir(parameters={micro: 0.5}, transitions={"I -> R": {"probability": micro}}, data=None, observations=None)
    assert hc.simulate(model, steps=1, mean_field=True)["R"].tolist() == [0, 1.5]
