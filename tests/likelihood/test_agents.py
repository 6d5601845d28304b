"""Distinct agents: every filter against enumeration, and the per-agent path against the cohort path."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import CASES, solved
from exact import binomial, enumerate_agents
from support import SCHOOL, SHARED, SHIP, SHIP_VALUES, Z, assert_mean, assert_unbiased, needs_shared, sir

import headcount as hc
from headcount.engine.streams import generator, run_seeds
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood

IDS = ["e", "007", "b", "alone", "c", "a"]
RISK = np.array([0.9, 0.3, 0.6, 0.8, 0.5, 0.7])
# one, other, weight, day
EDGES = [(0, 1, 1.0, 1), (1, 2, 2.5, 1), (2, 4, 1.0, 2), (4, 5, 0.5, 2), (0, 5, 1.5, 4), (1, 4, 1.0, 4), (0, 2, 2.0, 5)]
REPORTS = {0: 1, 1: 2, 3: 2, 4: 3, 5: 1}
UNBIASED = ["bootstrap", "guided", "auxiliary", "controlled", "auxiliary+translated", "controlled+translated"]


@cache
def network(kind):
    """An SIS or SIR model on six agents, one of whom has no contacts; its likelihood and smoothed states."""
    removal, timed = kind == "sir", kind == "timed"
    edges = pd.DataFrame([(IDS[a], IDS[b], w, day) for a, b, w, day in EDGES], columns=["a", "b", "w", "day"])
    model = hc.Model(
        states=list("SIR"[: 2 + removal]),
        population={"file": {"id": IDS, "risk": RISK}, "id": "id"},
        contacts={"edges": edges, "weight": "w"} | ({"time": "day"} if timed else {}),
        initial={"I": {"probability": "risk / 2"}},
        transitions={
            "S -> I": {"probability": "risk * share(I)"},
            f"I -> {'R' if removal else 'S'}": {"rate": "0.3 * risk + 0.05 * nearby(S)"},
        },
        data={"file": {"day": list(REPORTS), "y": list(REPORTS.values())}, "time": "day"},
        observations={"y": "binomial(count(I), 0.8)"},
    )

    def move(joint, step):
        weights = np.zeros((6, 6))
        for a, b, weight, day in EDGES:
            weights[a, b] = weights[b, a] = weight * (day == step or not timed)
        infection = RISK * (weights @ (joint == 1)) / np.where(weights.any(axis=1), weights.sum(axis=1), 1)
        recovery = 1 - np.exp(-0.3 * RISK - 0.05 * (weights @ (joint == 0)))
        leaving, stay = np.choose(joint, [infection, recovery, 0])[:, None], np.eye(2 + removal)
        return leaving * stay[(joint + 1) % (2 + removal)] + (1 - leaving) * stay[joint]

    def density(joint, step):
        return binomial(REPORTS[step], int((joint == 1).sum()), 0.8) if step in REPORTS else 1

    start = np.column_stack([1 - RISK / 2, RISK / 2, 0 * RISK])[:, : 2 + removal]
    return model, *enumerate_agents(start, move, density, 5, 2 + removal)


@pytest.mark.parametrize("name", UNBIASED)
@pytest.mark.parametrize("kind", ["sis", "sir", "timed"])
def test_every_filter_agrees_with_enumeration(kind, name):
    model, exact, _ = network(kind)
    assert_unbiased(hc.loglik(model, filter=name, particles=11, repeats=12_000, seed=1), exact, precision=0.015)


@pytest.mark.parametrize("kind", ["sis", "sir", "timed"])
def test_the_exact_filter_is_enumeration(kind):
    model, exact, _ = network(kind)
    assert hc.loglik(model, filter="exact").estimates == pytest.approx([exact] * 10, abs=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_the_exact_filter_over_counts(case):
    model, (exact, _) = solved(case)
    assert hc.loglik(model, filter="exact", repeats=1).loglik == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("name", ["auxiliary+swap", "controlled+swap"])
def test_the_swap_chain_is_close_and_says_that_it_is_approximate(name):
    model, exact, _ = network("sis")
    result = hc.loglik(model, filter=name, particles=50, repeats=400, seed=1)
    assert result.loglik == pytest.approx(exact, abs=0.05)
    assert "approximate" in result.warnings[0]


@pytest.mark.parametrize("name", ["bootstrap", "guided", "controlled", "exact"])
def test_each_agents_probabilities_match_enumeration_in_the_users_order(name):
    model, _, smoothed = network("sir")
    fit = hc.fit(model, filter=name, ess=3000, seed=1, quiet=True)
    infected = fit.agents[fit.agents["name"] == "I"]
    assert infected["id"].unique().tolist() == IDS
    error = np.sqrt(smoothed[..., 1] * (1 - smoothed[..., 1]) / 1500).T
    assert (np.abs(infected["mean"].to_numpy().reshape(6, 6) - smoothed[..., 1].T) <= Z * error + 1e-9).all()


def estimates(model, per_agent, name, particles, repeats):
    values, seeds = model.parameters.blank(repeats), run_seeds(generator(1), repeats)
    return Likelihood(model, per_agent).estimate(Filter(name, particles), values, seeds).loglik


@pytest.mark.parametrize("name", ["bootstrap", "guided"])
@pytest.mark.parametrize("case", CASES)
def test_the_per_agent_path_agrees_with_the_exact_recursion_over_cohorts(case, name):
    model, (exact, _) = solved(case)
    assert_mean(np.exp(estimates(model, True, name, 30, 5000) - exact), 1.0)


def test_the_two_paths_agree_on_the_ship():
    model = hc.Model(SHIP, set=SHIP_VALUES)
    cohorts, agents = (np.exp(estimates(model, per_agent, "guided", 64, 200) + 121) for per_agent in (False, True))
    assert abs(cohorts.mean() - agents.mean()) < Z * np.sqrt((cohorts.var() + agents.var()) / 200) < 0.2


@pytest.mark.parametrize(("chance", "agents", "steps"), [(1e-6, 100_000, 20), (1e-15, 100_000, 100), (1, 100_000, 1)])
def test_extreme_probabilities_are_neither_lost_nor_inflated(chance, agents, steps):
    model = hc.Model(
        states=["S", "I"],
        population={"size": agents},
        contacts={"network": "random(0)"},
        transitions={"S -> I": {"probability": chance}},
    )
    table = hc.simulate(model, steps=steps, runs=100, seed=1)
    expected = agents * (1 - (1 - chance) ** steps)
    assert abs(table.query("step == @steps")["I"].mean() - expected) <= Z * np.sqrt(expected * (1 - chance) / 100)


def test_a_bad_probability_of_one_agent_is_found():
    model = sir(
        population={"file": {"x": np.linspace(0, 1.01, 60)}},
        transitions={"S -> I": {"probability": 0.1}, "I -> R": {"probability": "x * (t > 0)"}},
        initial={"I": {"count": 60}},
    )
    with pytest.raises(hc.InputError, match=r'"I -> R".probability: a probability left 0 to 1.*step 1'):
        hc.simulate(model)


@pytest.mark.parametrize("name", ["auxiliary", "controlled", "exact"])
def test_a_filter_that_does_not_suit_names_one_that_does(name):
    with pytest.raises(hc.InputError, match=rf"the {name} filter does not suit.*--filter guided"):
        hc.loglik(SCHOOL, set={"beta": 3, "to_bed": 1, "recovery": 0.5}, filter=name)


def test_auto_takes_the_exact_filter_for_a_few_agents():
    assert hc.loglik(network("sis")[0], seed=1).filter == "exact"


@needs_shared
@pytest.mark.parametrize(
    ("name", "particles"), [("bootstrap", 2048), ("guided", 256), ("auxiliary", 128), ("controlled", 64)]
)
def test_the_published_benchmark(name, particles):
    values = {"a0": np.log(1 / 99), "a1": 0, "b0": -1, "b1": 2, "g0": -1, "g1": -1, "rho": 0.8}
    model = SHARED / "models" / "sis-benchmark" / "model.toml"
    result = hc.loglik(model, set=values, filter=name, particles=particles, repeats=100, seed=1)
    assert abs(result.loglik + 233.15) < Z * result.standard_error + 0.02
