"""Scenarios, against forward runs of a model that has the change written into it.

The data say nothing, so the posterior is the prior, and a scenario's runs must follow that model's own law.
"""

from functools import cache

import numpy as np
import pytest
from support import Z, sir

import headcount as hc

RUN, RUNS, LAST = {"seed": 1, "workers": 1, "quiet": True}, 800, 10
SILENT = {"data": {"file": {"day": [6], "y": [1]}, "time": "day"}, "observations": {"y": "poisson(1)"}}
KINDS = {"file": {"old": [0, 1], "n": [120, 80]}, "count": "n"}
DISTINCT = {"file": {"old": [0, 1] * 20, "x": np.linspace(0.5, 1.5, 40)}}


def infection(recovery, chance="beta * share(I)"):
    return {"S -> I": {"probability": chance}, "I -> R": recovery}


# For each: the model's keys, the change, and the derived quantities that have it written in.
WORLDS = {
    "an unseen subgroup, for a while": (
        {"population": KINDS, "transitions": infection({"probability": 0.25})},
        "beta = beta / 4 from 3 until 7 for old == 1",
        {"beta": "0.15 if 3 <= t <= 7 and old == 1 else 0.6"},
    ),
    "competing exits": (
        {"transitions": infection({"rate": "leave"}) | {"I -> S": {"rate": 0.2}}},
        "leave = 0.05 from 2; beta = 0.9 from 8",
        {"leave": "0.05 if t >= 2 else 0.3", "beta": "0.9 if t >= 8 else 0.6"},
    ),
    "longer stays": (
        {"population": KINDS, "transitions": infection({"after": "stay"})},
        "stay = 5 from 3 for old == 1",
        {"stay": "5 if t >= 3 and old == 1 else 2"},
    ),
    "distinct agents": (
        {"population": DISTINCT, "transitions": infection({"probability": 0.25}, "beta * x * share(I)")},
        "beta = beta / (1 + x) from 4",
        {"beta": "0.6 / (1 + x) if t >= 4 else 0.6"},
    ),
    "a network with absences": (
        {"population": {"size": 30}, "contacts": {"edges": np.eye(30, k=1) + np.eye(30, k=-1), "present": "here"}},
        "here = 0.3 from 3",
        {"here": "0.3 if t >= 3 else 0.9"},
    ),
    "offspring": (
        {"offspring": {"I -> S": {"number": "poisson(leave)"}}, "population": KINDS},
        "leave = 1.5 from 4 for old == 0",
        {"leave": "1.5 if t >= 4 and old == 0 else 0.3"},
    ),
    "overdispersed offspring with absences": (
        {
            "offspring": {"I -> S": {"probability": 0.7, "number": "negative_binomial(leave, 0.5)"}},
            "population": KINDS,
            "contacts": {"present": "here"},
        },
        "leave = 2 from 4 for old == 0; here = 0.6 from 6",
        {"leave": "2 if t >= 4 and old == 0 else 0.3", "here": "0.6 if t >= 6 else 0.9"},
    ),
    "binomial offspring": (
        {"offspring": {"I -> S": {"number": "binomial(stay, leave)"}}, "population": KINDS},
        "leave = 0.1 from 3 for old == 0; stay = 6 from 5",
        {"leave": "0.1 if t >= 3 and old == 0 else 0.3", "stay": "6 if t >= 5 else 2"},
    ),
    "a drift's rule": (
        {
            "drifting": {"wave": {"initial": 0.5, "next": "normal(wave - leave / 10, 0.1, lower=0, upper=1)"}},
            "transitions": infection({"probability": 0.25}, "wave * share(I)"),
        },
        "leave = -1 from 3",
        {"leave": "-1 if t >= 3 else 0.3"},
    ),
}


def model_of(keys, written=()):
    values = {"beta": 0.6, "leave": 0.3, "stay": 2, "here": 0.9}
    parameters = {name: value for name, value in values.items() if name not in written}
    return sir(**keys, **SILENT, parameters=parameters, derived=dict(written))


@cache
def forecast_of(world):
    keys, change, _ = WORLDS[world]
    fit = hc.fit(model_of(keys), filter="bootstrap", particles=8, ess=RUNS, **RUN)
    target = change.split()[0]
    scenarios = {"changed": change, "same": f"{target} = {target} * 1 from 0"}
    return hc.forecast(fit, steps=LAST - 6, runs=RUNS, scenarios=scenarios, **RUN)


@pytest.mark.parametrize("world", WORLDS)
def test_each_world_follows_its_own_law(world):
    keys, _, written = WORLDS[world]
    forecast, means = forecast_of(world), {}
    for scenario, model in (("baseline", model_of(keys)), ("changed", model_of(keys, written))):
        runs = hc.simulate(model, steps=LAST, runs=4 * RUNS, seed=5, workers=1).groupby("step")
        for state in ("S", "I"):
            rows, mean, sd = forecast.series(state, scenario), runs[state].mean(), runs[state].std()
            error = sd.to_numpy() * np.sqrt(1.25 / RUNS)
            assert np.all(np.abs(rows["mean"].to_numpy() - mean.to_numpy()) <= Z * error + 1e-9)
            assert abs(rows["sd"].iloc[-1] / sd.iloc[-1] - 1) < Z * np.sqrt(1.25 / RUNS)
            means[scenario, state] = mean.to_numpy(), error
    (before, error), (after, _) = (np.hstack([means[name, "S"], means[name, "I"]]) for name in ("baseline", "changed"))
    assert np.any(np.abs(before - after) > 2 * Z * error), "the change is too slight for this test to see"


@pytest.mark.parametrize("world", WORLDS)
def test_a_scenario_that_changes_nothing_shows_no_difference_at_all(world):
    forecast = forecast_of(world)
    differences = forecast.differences[forecast.differences["scenario"] == "same"]
    assert len(differences) > 3 * LAST
    assert not differences[["mean", "sd", "lower", "higher"]].to_numpy().any()
    same, baseline = (forecast.table[forecast.table["scenario"] == name] for name in ("same", "baseline"))
    assert np.array_equal(same.loc[:, "mean":], baseline.loc[:, "mean":])


def test_sharing_luck_sharpens_a_difference_and_spares_the_past():
    forecast = forecast_of("an unseen subgroup, for a while")
    rows = forecast.differences.query("scenario == 'changed' and name == 'total(I)' and group == 'all'")
    apart = np.hypot(*(forecast.series("total(I)", name)["sd"].iloc[-1] for name in ("baseline", "changed")))
    assert not rows[rows["step"] < 3][["mean", "sd"]].to_numpy().any()
    assert rows["sd"].iloc[-1] < apart / 2
    assert forecast.averted.loc[("changed", "I"), "q95"] == -rows["q5"].iloc[-1] > 0
    assert forecast.table["group"].unique().tolist() == ["all", "old = 0", "old = 1"]


def test_stopping_transmission_averts_exactly_the_later_infections():
    fit = hc.fit(sir(), ess=50, **RUN)
    forecast = hc.forecast(fit, steps=0, scenarios={"stop": "beta = 0 from 3"}, runs=100, **RUN)
    assert not forecast.series("total(I)", "stop")["q97.5"].any()
    assert forecast.averted.loc[("stop", "I"), "mean"] == pytest.approx(forecast.series("total(I)")["mean"].iloc[-1])


def test_drifting_and_derived_quantities_levels_and_columns_can_be_changed():
    model = sir(
        population=KINDS,
        parameters={"beta": {"prior": 0.2, "by": "old"}, "rho": 0.6, "unused": 1},
        drifting={"wave": {"initial": 1, "next": "normal(wave, 0.05, lower=0.5, upper=1.5)"}},
        derived={"open": "t < 100"},
        transitions=infection({"probability": 0.1}, "open * wave * term * beta * share(I)"),
        data={"file": {"day": [1, 2], "cases": [2, 3], "term": [1, 1]}, "time": "day"},
    )
    changes = {"wave": "wave = wave / 2", "open": "open = 0", "term": "term = 0", "level": "beta[1] = 0"}
    track = hc.track(model, particles=500, lag=0, **RUN)
    forecast = hc.forecast(track, steps=5, runs=200, scenarios=changes | {"idle": "unused = 2"}, **RUN)
    assert np.allclose(forecast.series("wave", "wave")["mean"], forecast.series("wave")["mean"] / 2)
    cases = forecast.table.query("name == 'total(I)' and horizon == 5").set_index(["scenario", "group"])["mean"]
    assert cases["open", "all"] == cases["term", "all"] == cases["level", "old = 1"] == 0
    assert 0 < cases["wave", "all"] < cases["baseline", "all"]
    assert cases["level", "old = 0"] > 0
    assert "term keeps its latest value, unless a scenario changes it." in forecast.summary["notes"]
    assert forecast.warnings == ["The scenario 'idle' changes nothing that the model uses after its start."]
