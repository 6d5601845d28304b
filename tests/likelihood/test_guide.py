"""The guided filter on real data, and where the bootstrap filter fails."""

import numpy as np
import pytest
from scipy import stats
from support import SCHOOL, SHIP, SHIP_VALUES, Z, assert_unbiased, sir

import headcount as hc


def assert_agrees(result, figure, digits):
    assert abs(result.loglik - figure) < Z * result.standard_error + 10.0**-digits


def test_diamond_princess():
    result = hc.loglik(SHIP, set=SHIP_VALUES, filter="guided", particles=100, repeats=1000, seed=1)
    assert_agrees(result, -121.00, 2)
    assert result.variance < 0.1
    assert not result.warnings


@pytest.mark.parametrize(
    ("values", "figure", "digits"), [((3.2, 1.1, 0.5), -59.55, 2), ((2, 0.6, 0.3), -132.9, 1), ((5, 2, 1), -206.7, 1)]
)
def test_school_influenza(values, figure, digits):
    fixed = dict(zip(("beta", "to_bed", "recovery"), values, strict=True))
    result = hc.loglik(SCHOOL, set=fixed, filter="guided", particles=100, repeats=300, seed=1)
    assert_agrees(result, figure, digits)
    assert result.variance < 0.1


@pytest.mark.parametrize(
    "values", [(-7.2, -6.06, 1.01, 1.31, 0.21), (-6.53, -2.88, 0.52, 1.19, 0.21), (-5.64, -6.53, -0.35, 0.49, 0.33)]
)
def test_groups_that_catch_the_infection_late_or_never(values):
    fixed = dict(zip(SHIP_VALUES, values, strict=True))
    settings = {"data": SHIP.parent / "reports.csv", "set": fixed, "filter": "guided", "seed": 1}
    few, many = (
        hc.loglik(SHIP, particles=100, repeats=300, **settings),
        hc.loglik(SHIP, particles=5000, repeats=10, **settings),
    )
    assert few.variance < 0.6
    assert abs(few.loglik - many.loglik) < Z * np.hypot(few.standard_error, many.standard_error)


def test_auto_chooses_the_guided_filter_where_the_bootstrap_collapses():
    assert hc.loglik(SHIP, set=SHIP_VALUES, repeats=2, seed=1).filter == "guided"


def test_a_collapse_names_the_day_the_report_and_what_was_reached():
    data = {"file": {"date": ["2020-03-01", "2020-03-02", "2020-03-03"], "cases": [1, 2, 40]}, "time": "date"}
    result = hc.loglik(sir(data=data, time=None), set={"beta": 0.0}, filter="bootstrap", repeats=3, seed=1)
    assert result.loglik == -np.inf
    assert result.to_dict()["estimates"] == [None] * 3
    assert "On 2020-03-03, cases = 40 was reported (" in result.warnings[0]
    assert "but the particles reached count(I) from 0 to 3" in result.warnings[0]


@pytest.mark.parametrize("name", ["bootstrap", "guided"])
def test_a_probability_past_one_gives_no_weight_and_is_counted(name):
    # Exactly the particles with more than one case after the first step meet a probability past 1.
    model = sir(
        population={"size": 3}, initial={"I": {"count": 1}}, parameters=None,
        transitions={"S -> I": {"probability": "0.6 * count(I)"}},
        data={"file": {"day": [2], "cases": [0]}, "time": "day"}, observations={"cases": "poisson(1)"},
    )  # fmt: skip
    result = hc.loglik(model, filter=name, particles=200, repeats=200, seed=1)
    # With all three infected nobody is at risk, so nothing is wrong.
    assert abs(result.loglik - (np.log(0.4**2 + 0.6**2) - 1)) < Z * result.standard_error
    assert "were given no weight" in result.warnings[0]
    assert '"S -> I".probability' in result.warnings[0]


def test_results_do_not_depend_on_the_workers():
    one, two = (hc.loglik(SHIP, set=SHIP_VALUES, particles=40, repeats=70, seed=5, workers=n) for n in (1, 2))
    assert one.estimates == two.estimates
    assert len(set(one.estimates)) == 70


def test_a_wrong_slope_cannot_hide_an_outcome():
    """The report's jump at the first case gives the guide a huge slope, yet a third of the likelihood has no case."""
    model = hc.Model(
        states=["S", "I"], population={"size": 2}, initial={"I": {"probability": 0.5}}, time={"start": 0},
        data={"file": {"day": [2, 4], "y": [7.6, 2.0]}, "time": "day"},
        observations={"y": "inverse_gamma(12, 11 + 33 * (ever(I) >= 1))"},
    )  # fmt: skip
    none, some = (stats.invgamma.pdf([7.6, 2.0], 12, scale=scale).prod() for scale in (11, 44))
    assert_unbiased(hc.loglik(model, filter="guided", repeats=200, seed=1), np.log(0.25 * none + 0.75 * some))


def test_the_guide_holds_on_a_long_seasonal_series_of_loose_reports():
    """Each week's report says little, and the particles differ by far more than a Poisson's spread."""
    keys = {
        "states": ["S", "I", "R"],
        "population": {"size": 20_000_000},
        "initial": {"I": {"count": 500}, "R": {"probability": 0.5}},
        "transitions": {
            "S -> I": {"rate": "0.6 * (1 + 0.2 * cos(0.0172 * (t - 150))) * (count(I) + 20) / N"},
            "I -> R": {"probability": 0.3},
            "R -> S": {"rate": 0.001},
        },
        "time": {"start": 0},
    }
    weeks = np.arange(7, 1100, 7)
    cases = np.rint(2000 + 60_000 * np.exp(8 * (np.cos(0.0172 * (weeks - 190)) - 1)))
    data, observations = (
        {"file": {"day": weeks, "y": cases}, "time": "day"},
        {"y": "negative_binomial(0.2 * entered(I) + 1000, 0.7)"},
    )
    model = hc.Model(**keys, data=data, observations=observations)
    guided, plain = (
        hc.loglik(model, filter=name, particles=100, repeats=8, seed=1) for name in ("guided", "bootstrap")
    )
    assert guided.variance < 0.5 and not guided.warnings
    assert guided.loglik > plain.loglik - Z * np.sqrt((plain.variance + guided.variance) / 8)


def test_a_report_far_below_a_pulse_of_births():
    """The likelihood is the mean of exp(-0.5 - X) for X ~ Poisson(150), and comes from X near 55."""
    model = hc.Model(
        states=["A", "J"],
        initial={"A": {"count": 1}},
        offspring={"A -> J": {"number": "poisson(150 * (t == 1))"}},
        observations={"seen": "poisson(0.5 + entered(J))"},
        data={"file": {"day": [2], "seen": [0]}, "time": "day", "every": 2},
        time={"start": 0},
    )
    assert_unbiased(hc.loglik(model, filter="guided", particles=32, repeats=200, seed=1), -0.5 + 150 * np.expm1(-1))


def test_few_young_are_seen_though_many_are_known_to_be_born():
    """Nearly all the likelihood lies in runs where far more die than usual, which the bootstrap filter never meets."""
    born, seen, trials, survival = [130, 157, 130], [1, 2, 0], 6 * 23, 0.892
    model = hc.Model(
        states=["A", "J", "D"],
        initial={"A": {"count": 6}},
        transitions={"J -> D": {"probability": 1 - survival}},
        offspring={"A -> J": {"number": "binomial(23, 0.5)"}},
        observations={"seen": "poisson(0.5 + count(J))", "born": "exactly(entered(J))"},
        data={"file": {"day": [2, 4, 6], "seen": seen, "born": born}, "time": "day"},
        time={"start": 0},
    )
    young = np.arange(sum(born) + 1)
    survivors, litter = stats.binom.pmf(young, young[:, None], survival), stats.binom(trials, 0.5).pmf

    def step(forward, births):
        return np.roll(forward @ survivors, births)

    forward = (young == 0) * 1.0
    for total, count in zip(born, seen, strict=True):
        splits = [(first, total - first) for first in range(total + 1)]
        forward = sum(litter(a) * litter(b) * step(step(forward, a), b) for a, b in splits)
        forward *= stats.poisson.pmf(count, 0.5 + young)
    assert_unbiased(hc.loglik(model, filter="guided", particles=32, repeats=200, seed=1), np.log(forward.sum()))
