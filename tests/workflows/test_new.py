"""Starting models read the user's file as it was meant, and run as they are written."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES
from typer.testing import CliRunner

import headcount as hc
from headcount.cli.main import app

CASES = [1, 3, 2, 6, 9, 7, 15, 21, 18, 30, 26, 19, 14, 9]
DEATHS = [0, 0, 0, 0, 0, 1, 0, 0, 1, 2, 0, 1, 1, 0]
DAYS = pd.date_range("2024-03-05", periods=len(CASES)).strftime("%Y-%m-%d").tolist()


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(columns, name="cases.csv"):
        table = pd.DataFrame(columns)
        table.to_excel(name, index=False) if name.endswith("xlsx") else table.to_csv(name, index=False)
        return name

    return write


@pytest.mark.parametrize("kind", ["sis", "sir", "seir", "sird"])
def test_each_kind_runs_as_written(write, kind):
    made = hc.new(kind, write({"Date": DAYS, "Deaths": DEATHS, "New cases": CASES}), out="models/first.toml")
    model = hc.Model(made)
    assert hc.check(model).data == {"time": DAYS, "cases": CASES} | ({"deaths": DEATHS} if kind == "sird" else {})
    assert "The population is a guess, 10,000." in " ".join(made.notes)
    middle = np.median(model.parameters.draw(np.random.default_rng(1), 200), axis=0)
    values = dict(zip(model.parameters.names, middle, strict=True))
    assert math.isfinite(hc.loglik(made, set=values, repeats=1, filter="bootstrap", seed=1, workers=1).loglik)


@pytest.mark.parametrize("growth", [0.06, -0.04])
def test_rt_is_that_of_the_growth_rate(write, growth):
    """With geometric periods of 3 and 5 steps, R = (1 + 3 growth) (1 + 5 growth)."""
    cases = np.rint(500 * (1 + growth) ** np.arange(45)).astype(int)
    made = hc.new("rt", write({"day": range(45), "new cases": cases}))
    rt = hc.track(made, particles=2000, seed=1, workers=1, quiet=True).series("Rt")[15:35]
    assert (abs(rt["mean"] - (1 + 3 * growth) * (1 + 5 * growth)) < rt["sd"]).all()


def test_survival_is_the_examples_model(tmp_path):
    folder = EXAMPLES / "capture-recapture"
    made = hc.new("survival", folder / "histories.csv", out=tmp_path)
    own = hc.loglik(made, set={"survival": 0.7, "capture": 0.4}).loglik
    assert own == pytest.approx(hc.loglik(folder / "model.toml", set={"phi": 0.7, "p": 0.4}).loglik)


TOTALS = np.cumsum([5, *CASES]).tolist()
FORMS = {
    "a workbook": ({"when": DAYS, "tests": TOTALS[1:], "Confirmed": CASES}, {}),
    "running totals": ({"date": ["2024-03-04", *DAYS], "confirmed": TOTALS}, {}),
    "a list of cases": ({"onset": np.repeat(DAYS, CASES), "age": np.arange(sum(CASES)) % 70, "sex": "f"}, {}),
    "dates as columns": ({"place": ["here"], **{day: [n] for day, n in zip(DAYS, CASES, strict=True)}}, {}),
    "regions": ({"date": DAYS * 2, "area": ["a"] * 14 + ["b"] * 14, "n": DEATHS + CASES}, {"where": {"area": "b"}}),
    "timestamps": ({"date": [f"{day}T{17 + at % 2}:00:00" for at, day in enumerate(DAYS)], "n": CASES}, {}),
    "zeros first": ({"date": ["2024-03-02", "2024-03-03", "2024-03-04", *DAYS], "n": [0, 0, 0, *CASES]}, {}),
    "a hostile header": ({"date": DAYS, 'x"\\ {{ 1 }} # [data]': CASES}, {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_new_cases(write, form):
    columns, settings = FORMS[form]
    made = hc.new("sir", write(columns, "my 'cases'.xlsx" if form == "a workbook" else "cases.csv"), **settings)
    data = hc.check(made).data
    assert [pair for pair in zip(data["time"], data["cases"], strict=True) if pair[1] is not None] == list(
        zip(DAYS, CASES, strict=True)
    )
    assert "entered(I) + 0.1" in made.path.read_text()


@pytest.mark.parametrize(
    ("columns", "days_in_a_unit"),
    [
        ({"week": range(1, 15)}, 7),
        ({"date": pd.date_range("2024-01-06", periods=14, freq="7D")}, 1),
        ({"date": pd.date_range("2024-01-06", periods=14, freq="6h")}, 1),
    ],
)
def test_periods_are_in_days_whatever_the_datas_time(write, columns, days_in_a_unit):
    made = hc.new("sir", write(columns | {"cases": CASES}), population=10**9)
    values = {"R0": 2, "infectious_period": 4, "first_cases": 1000, "reported": 0.5, "steadiness": 9}
    run = hc.simulate(made, steps=1, mean_field=True, set=values)
    days = hc.Model(made).clock.step * days_in_a_unit
    assert run["R"][1] == pytest.approx(1000 * days / 4, rel=1e-4)
    assert run["S"][0] - run["S"][1] == pytest.approx(1000 * days * 2 / 4, rel=1e-4)


def test_the_command_reads_those_ill_now_and_overwrites_nothing(write):
    words = ["new", "sir", write({"day": range(14), "in bed": CASES}), "--population", "763", "--json"]
    made = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)
    model = hc.Model(made["model"])
    assert (model.population.size, model.observations[0].tallies[0].kind) == (763, "count")
    with pytest.raises(hc.InputError, match="already exists"):
        hc.new("sis", "cases.csv")


@pytest.mark.parametrize(
    ("kind", "columns", "settings", "said"),
    [
        ("siir", {"cases": CASES}, {}, "Did you mean 'sir'"),
        ("sir", {"cases": CASES}, {"column": "case"}, "no column 'case'. Did you mean 'cases'"),
        ("sir", {"cases": CASES}, {"counts": "daily"}, "no kind of counts"),
        ("sir", {"cases": CASES}, {"deaths": "cases"}, "has no deaths"),
        ("sir", {"cases": CASES}, {"population": 0}, "population must be"),
        ("sir", {"cases": CASES}, {"population": 10}, "population allows at most"),
        ("sir", {"cases": CASES}, {"out": "cases.csv", "force": True}, "is the data"),
        ("sir", {"cases": [0] * 14}, {}, "above 0"),
        ("sir", {"rate": np.linspace(0.5, 3, 14)}, {}, "no column of whole numbers"),
        ("sir", FORMS["regions"][0], {}, '--where "area=a"'),
        ("survival", {"cases": CASES}, {"population": 9}, "reads capture histories"),
    ],
)
def test_bad_input_writes_nothing(write, tmp_path, kind, columns, settings, said):
    with pytest.raises(hc.InputError, match=said):
        hc.new(kind, write({"date": DAYS} | columns), **settings)
    assert [path.name for path in tmp_path.iterdir()] == ["cases.csv"]
