"""Tables of stays that a run outgrows, in each thing that runs a model."""

import numpy as np
import pytest
from scipy import stats
from support import assert_mean, assert_unbiased

import headcount as hc
from headcount.engine.simulator import ForwardSimulator
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood

QUIET = {"seed": 1, "workers": 1, "quiet": True}
DAYS, LEFT = [3, 6, 9], [9, 7, 6]


def one_group_lingers(days=DAYS, left=LEFT, **changes):
    """Only the old who are not treated stay long, and no sample of each column alone shows that."""
    keys = {
        "states": ["I", "R"],
        "population": {"file": {"old": [0, 1, 0, 1], "treated": [0, 0, 1, 1], "n": [2, 10, 2, 2]}, "count": "n"},
        "transitions": {"I -> R": {"after": "poisson(0.01 + mean * max(old - k * treated, 0))"}},
        "parameters": {"mean": 9, "k": 1},
        "time": {"start": 0},
        "data": {"file": {"day": days, "left": left}, "time": "day"},
        "observations": {"left": "exactly(count(I, old and not treated))"},
    }
    return hc.Model(**keys | changes)


def by_luck(**changes):
    """The stay is long only for those who enter just after exactly two others have."""
    keys = {
        "states": ["S", "I", "R"],
        "population": {"size": 6},
        "transitions": {"S -> I": {"probability": 0.3}, "I -> R": {"after": "2 + 9 * (count(I) == 2)"}},
    }
    return hc.Model(**keys | changes)


def exact_loglik(mean):
    staying = stats.poisson(mean + 0.01).sf([0, *DAYS])
    staying[0] = 1
    return stats.binom.logpmf(LEFT, [10, *LEFT[:-1]], staying[1:] / staying[:-1]).sum()


LUCKY = {
    "a stay by counts": {},
    "a late stay beside a short one": {
        "states": ["S", "I", "R", "D"],
        "transitions": {"S -> I": {"after": "k"}, "I -> R": {"probability": 0.02}, "R -> D": {"after": "m"}},
        "parameters": {"k": "uniform(1.6, 2.4)", "m": "uniform(0.9, 1.1)"},
    },
    "a litter": {
        "transitions": {"S -> I": {"probability": 0.3}},
        "offspring": {"S -> R": {"number": "uniform_int(1, 1 + 3 * (count(I) == 3))"}},
    },
}


@pytest.mark.parametrize(
    ("case", "per_agent"), [*((case, False) for case in LUCKY), *((case, True) for case in list(LUCKY)[:2])]
)
def test_growing_changes_no_run(case, per_agent):
    """So the runs that are repeated are not selected: each is what it would have been with room from the start."""
    model, seeds = by_luck(**LUCKY[case]), np.arange(300, dtype=np.uint64)
    values = np.tile([2.0, 4.0][: len(model.parameters.names)], (len(seeds), 1))
    small, large = (ForwardSimulator(item, 8, per_agent=per_agent) for item in (model, model.with_room(3)))
    alone = [small.run(values[:1], seeds[run : run + 1]) for run in range(len(seeds))]
    assert 0.1 < np.mean([paths.cohorts.model.room > 0 for paths in alone]) < 0.9
    assert np.array_equal([paths.counts[0] for paths in alone], large.run(values, seeds).counts)


@pytest.mark.parametrize("name", ["bootstrap", "adapted", "guided"])
def test_filters_grow_the_table(name):
    model = one_group_lingers()
    assert len(model.flowchart) < DAYS[-1], "the first guess must be too short"
    assert_unbiased(hc.loglik(model, filter=name, particles=200, repeats=200, seed=1, workers=1), exact_loglik(9))


def test_a_table_outgrown_while_looking_ahead_is_grown_too():
    """Only the particles that need the long table can give the last report, and a short one would starve them."""
    model = hc.Model(
        states=["A", "B"], population={"size": 2}, transitions={"B -> A": {"probability": 0.4}}, time={"start": 0},
        offspring={"A -> B": {"number": "uniform_int(0, 1 + 9 * (count(B) == 3))", "probability": 0.5}},
        data={"file": {"day": [1, 2, 3], "y": [1, 1, 5]}, "time": "day"},
        observations={"y": "binomial(entered(B), 0.9)"},
    )  # fmt: skip
    seeds, choice = np.arange(6000, dtype=np.uint64), Filter("adapted", 16)
    small, large = (
        np.exp(Likelihood(item).estimate(choice, np.zeros((len(seeds), 0)), seeds).loglik)
        for item in (model, model.with_room(2))
    )
    assert_mean(small - large, 0)
    assert large.std() / np.sqrt(len(large)) < 0.1 * large.mean()


@pytest.mark.parametrize("per_agent", [False, True])
def test_reports_that_steer_an_agent_past_the_table_grow_it(per_agent):
    exits, length = np.array([6, 8, 34]), stats.norm(7, 2)
    model = hc.Model(
        states=["I", "R"], population={"size": 3}, transitions={"I -> R": {"after": "normal(7, 2)"}}, time={"start": 0},
        data={"file": {"day": range(1, 35), "y": np.bincount(exits)[1:]}, "time": "day"},
        observations={"y": "exactly(entered(R))"},
    )  # fmt: skip
    found = Likelihood(model, per_agent).estimate(Filter("adapted", 8), np.zeros((1, 0)), np.zeros(1, np.uint64))
    assert found.loglik[0] == pytest.approx(
        np.log(6 * np.prod(length.sf(exits - 0.5) - length.sf(exits + 0.5))), abs=0.01
    )


def test_paths_from_different_rooms_come_back_in_order():
    likelihood = Likelihood(one_group_lingers(observations={"left": "poisson(count(I) + 1)"}))
    values = np.array([[0.0, 1], [50, 1], [0, 1]])
    paths = likelihood.paths(Filter("bootstrap", 8), values, np.arange(3, dtype=np.uint64))
    assert paths.counts[:, -1, :, 0].sum(axis=1).tolist() == [0, 10, 0]


def test_gibbs_grows_the_table_and_a_forecast_goes_on_from_it():
    model = one_group_lingers(parameters={"mean": "uniform(4, 16)", "k": 1})
    grid = np.linspace(4, 16, 200)
    weights = np.exp([exact_loglik(mean) for mean in grid])
    weights /= weights.sum()
    fit = hc.fit(model, method="gibbs", ess=40, particles=64, **QUIET)
    figures = fit.summary["parameters"]["mean"]
    assert abs(figures["mean"] - weights @ grid) < 4 * figures["mcse_mean"]
    stay, later = stats.poisson(grid + 0.01), hc.forecast(fit, steps=3, runs=800, **QUIET).series("I").iloc[-1]
    # The runs rest on about forty effective draws of the mean.
    assert abs(later["mean"] - LEFT[-1] * weights @ (stay.sf(12) / stay.sf(9))) < 4 * later["sd"] / np.sqrt(40)


def test_a_track_grows_and_resumes(tmp_path):
    def model(days):
        return hc.Model(
            states=["S", "I", "R"],
            population={"size": 40},
            transitions={"S -> I": {"probability": 0.2}, "I -> R": {"after": "1 + 8 * (t == 4)"}},
            time={"start": 0},
            data={"file": {"day": range(1, days + 1), "y": [1] * days}, "time": "day"},
            observations={"y": "poisson(1)"},
        )

    settings = {"particles": 4000, "lag": 0, **QUIET}
    whole = hc.track(model(10), **settings)
    hc.track(model(7), out=tmp_path, **settings)
    resumed = hc.track(model(10), out=tmp_path, resume=True, **settings)
    assert resumed.summary["steps_run"] == 3
    assert resumed.table.equals(whole.table)
    last = whole.table.query("name == 'I' and kind == 'filtered'").iloc[-1]
    assert abs(last["mean"] - 40 * 0.2 * (0.8**3 + 0.8**9)) < 4 * last["sd"] / np.sqrt(4000)


def test_a_stay_past_the_limit_stops():
    model = by_luck(transitions={"S -> I": {"probability": 1}, "I -> R": {"after": "1 + 5000 * (t == 1)"}})
    with pytest.raises(hc.InputError, match="could last over 1,000 steps"):
        hc.simulate(model.with_room(9), steps=1000, seed=1)


def test_a_fault_in_a_grown_table_names_its_own_rule():
    transitions = {"I -> R": {"after": "1 + 12 * max(old - k * treated, 0)"}, "R -> I": {"probability": "2 * (t == 8)"}}
    model = one_group_lingers(transitions=transitions, observations={"left": "poisson(5)"})
    assert '"R -> I".probability' in hc.loglik(model, filter="bootstrap", repeats=1, seed=1).warnings[0]


def test_the_mean_field_grows_the_table():
    runs = hc.simulate(one_group_lingers(), steps=12, mean_field=True)
    assert runs["I"].iloc[-1] == pytest.approx(10 * stats.poisson(9.01).sf(12))
    assert_mean(hc.simulate(one_group_lingers(), steps=12, runs=2000, seed=1)["I"][12::13], runs["I"].iloc[-1])
