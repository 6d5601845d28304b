"""Filters that set the reported flows, against closed forms and the reference interpreter's enumeration."""

import numpy as np
import pytest
import reference
from cases import table
from scipy import stats
from support import Z, assert_unbiased

import headcount as hc
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood
from headcount.likelihood.particle.matching.prospects import find_prospects

SIR = {
    "states": ["S", "I", "R"],
    "population": {"file": {"risk": [0.5, 1, 1, 1.5, 2], "old": [0, 0, 0, 1, 1]}},
    "initial": {"I": {"count": 1}},
    "transitions": {"S -> I": {"rate": "1.2 * risk * share(I)"}, "I -> R": {"probability": 0.3}},
    "time": {"start": 0},
}
WEEKLY = {"every": 3}
CASES = {
    "exact onsets": ({"y": "exactly(entered(I))"}, table(y={1: 1, 2: 0, 3: 2, 4: 0, 5: 1}), {}),
    "thinned over several steps": ({"y": "binomial(entered(I), 0.9)"}, table(y={3: 2, 6: 1}), {}),
    "exact over several steps": ({"y": "exactly(entered(R))"}, table(y={3: 1, 6: 3}), {}),
    "overlapping intervals": ({"y": "exactly(entered(I))"}, table(y={3: 2, 4: 3, 5: 2}) | WEEKLY, {}),
    "totals with gaps": ({"y": "exactly(ever(I))"}, table(y={1: 1, 4: 4, 5: 5}), {}),
    "every state": (
        {"y": "exactly(count(I))", "z": "exactly(count(R))"}, table(y={1: 2, 2: 2, 3: 3}, z={1: 0, 2: 1, 3: 2}), {}
    ),
    "one flow reported twice": (
        {"y": "binomial(entered(I), 0.9)", "z": "exactly(entered(I, old == 1))"},
        table(y={1: 1, 2: 2, 3: 0}, z={1: 1, 2: 1, 3: 0}), {},
    ),
    "a sum of states at step 0": (
        {"y": "binomial(count(I) + count(R), 0.95 - 0.01 * t)"}, table(y={0: 3, 2: 4}),
        {"initial": {"I": {"probability": "0.1 * risk"}, "R": {"probability": 0.1}}},
    ),
    "stays and absences": (
        {"y": "exactly(entered(R))"}, table(y={1: 0, 2: 1, 3: 0, 4: 2}),
        {
            "population": {"size": 3}, "contacts": {"present": 0.8},
            "transitions": {"S -> I": {"rate": "2 * share(I)"}, "I -> R": {"after": "uniform_int(1, 3)"}},
        },
    ),
    "one carrier through a long lull": (
        {"y": "exactly(entered(I))"}, table(y=dict(enumerate([1, 0, 0, 0, 0, 0, 1], start=1))),
        {"transitions": {"S -> I": {"rate": "0.6 * share(I)"}, "I -> R": {"probability": 0.4}}},
    ),
    "a network": (
        {"y": "exactly(entered(I))"}, table(y={1: 1, 2: 2, 3: 1}),
        {"contacts": {"edges": {"a": [1, 2, 2, 3], "b": [2, 3, 4, 5]}}},
    ),
}  # fmt: skip


def estimates(model, name, particles, repeats, per_agent=None):
    seeds = np.arange(repeats, dtype=np.uint64)
    return Likelihood(model, per_agent).estimate(Filter(name, particles), model.parameters.blank(repeats), seeds).loglik


@pytest.mark.parametrize("case", CASES)
def test_matched_filters_are_unbiased_for_cohorts_and_for_distinct_agents(case):
    observations, data, changes = CASES[case]
    keys = SIR | changes | {"observations": observations, "data": data}
    model, exact = hc.Model(**keys), reference.enumerate_loglik(reference.Model(keys))
    assert exact > -np.inf
    for name in ("adapted", "guided"):
        for per_agent in (False, True):
            ratios = np.exp(estimates(model, name, 11, 3000, per_agent) - exact)
            error = ratios.std() / np.sqrt(len(ratios))
            assert abs(ratios.mean() - 1) <= Z * error + 1e-6 < 0.1, (name, per_agent)


@pytest.mark.parametrize("chance", [0.4, 1])
def test_one_reported_flow_is_weighed_exactly(chance):
    """However unlikely it is: here 300 are reported where 40 or 100 were expected."""
    model = hc.Model(
        states=["I", "R"], population={"size": 100_000}, transitions={"I -> R": {"probability": 0.001}},
        time={"start": 0}, data=table(y={1: 300}), observations={"y": f"binomial(entered(R), {chance})"},
    )  # fmt: skip
    assert estimates(model, "adapted", 1, 5) == pytest.approx(stats.binom.logpmf(300, 100_000, 0.001 * chance))


@pytest.mark.parametrize("name", ["adapted", "guided"])
def test_large_counts_are_shared_among_cohorts(name):
    sizes, chances, report = np.array([4000, 900, 20_000]), np.array([0.05, 0.6, 0.01]), 1100
    model = hc.Model(
        states=["I", "R"], population={"file": {"p": chances, "n": sizes}, "count": "n"}, time={"start": 0},
        transitions={"I -> R": {"probability": "p"}}, data=table(y={1: report}),
        observations={"y": "exactly(entered(R))"},
    )  # fmt: skip
    one, two, three = (stats.binom.pmf(np.arange(report + 1), n, p) for n, p in zip(sizes, chances, strict=True))
    result = hc.loglik(model, filter=name, particles=16, repeats=300, seed=1, workers=1)
    assert_unbiased(result, np.log(np.convolve(np.convolve(one, two), three)[report]))


@pytest.mark.parametrize("name", ["adapted", "guided"])
@pytest.mark.parametrize("chance", [0.9, 1])
def test_a_branching_process_with_its_cases_reported(name, chance):
    cases, counts = {1: 4, 2: 0 if chance < 1 else 1, 3: 7, 4: 12}, np.arange(120)
    model = hc.Model(
        states=["I", "R"], initial={"I": {"count": 2}}, transitions={"I -> R": {"after": 1}}, time={"start": 0},
        offspring={"I -> I": {"number": "negative_binomial(1.5, 0.4)"}}, data=table(y=cases),
        observations={"y": f"binomial(entered(I), {chance})"},
    )  # fmt: skip
    belief = (counts == 2)[1:] * 1.0
    for report in cases.values():
        belief = belief @ stats.nbinom.pmf(counts[1:], 0.4 * counts[1:, None], 0.4 / 1.9)
        belief *= stats.binom.pmf(report, counts[1:], chance)
    assert_unbiased(hc.loglik(model, filter=name, particles=400, repeats=400, seed=1, workers=1), np.log(belief.sum()))


def test_a_drifting_model_with_exact_reports():
    model = hc.Model(
        states=["I", "R"], population={"size": 5000}, transitions={"I -> R": {"probability": "x"}}, time={"start": 0},
        drifting={"x": {"initial": 0, "next": "beta(20, 180)"}}, data=table(y={1: 480, 2: 500, 3: 350}),
        observations={"y": "exactly(entered(R))"},
    )  # fmt: skip
    result = hc.loglik(model, particles=200, repeats=200, seed=1, workers=1)
    assert result.filter == "adapted"
    assert_unbiased(result, stats.betabinom.logpmf([480, 500, 350], [5000, 4520, 4020], 20, 180).sum())


@pytest.mark.parametrize(
    ("infection", "state", "supply"),
    [
        ("0.1 * count(I)", [9, 0, 1], 0),
        ("1 - (1 - 0.1) ** count(I)", [9, 0, 1], 0),
        ("0.5 * count(I) / (count(I) + count(R) + count(S))", [9, 0, 1], 0),
        ("0.1 * count(I) + 0.01", [9, 0, 1], 9),
        ("0.1 * count(I) if t < 3 else 0.1", [9, 0, 1], 9),
        ("0 if count(I) / count(I) < 0.5 else 0.2", [9, 0, 1], 9),
        ("0.2 * (count(I) > 0)", [9, 0, 1], 0),
        ("0.1 * count(I)", [4, 1, 5], 4),
    ],
)
def test_what_a_particle_could_still_give(infection, state, supply):
    transitions = SIR["transitions"] | {"S -> I": {"probability": infection}}
    changes = {"population": {"size": 10}, "transitions": transitions, "observations": {"y": "poisson(entered(I))"}}
    model = hc.Model(**SIR | changes, data=table(y={1: 0, 2: 3, 3: 2}))
    layout = Likelihood(model).layout(Filter("guided", 1))
    prospects, cells = find_prospects(layout, wanted=True), np.array([*state, 0])
    rows = prospects.supply
    carriers, *supplies = np.bincount(np.repeat(range(3), np.diff(rows.start)), rows.weight * cells[rows.cell], 3)
    assert supplies[int(carriers == 0)] == supply
    assert prospects.need[:, 0].tolist() == [2, 2, 2, 1]
