"""The likelihoods of capture histories."""

import itertools

import cloudpickle
import numpy as np
import pytest
from captures import FLAT, PAPERS_HISTORIES, cjs, enumerated, paths, simulate_cjs
from scipy import special, stats
from support import Z, assert_mean

import headcount as hc
from headcount.likelihood.captures import HistoryLikelihood
from headcount.likelihood.choice import Filter
from headcount.likelihood.exact.captures.smoothing import forward_backward

AT = {"phi": 0.7, "p": 0.4}
EXACT = np.array([0.0784, 0.1176, 0.2016, 0.6024])
SITES = {
    "states": ["A", "B", "dead"],
    "initial": {"B": {"probability": "first_code == 2"}},
    "transitions": {
        "A -> B": {"probability": "0.3 * s"},
        "A -> dead": {"probability": "1 - s"},
        "B -> A": {"probability": 0.1},
        "B -> dead": {"probability": "0.1 * t"},
    },
    "parameters": {"s": 0.8},
    "observations": {"seen": "table(1 - 0.5 * in_state(A) - 0.6 * in_state(B), 0.5 * in_state(A), 0.6 * in_state(B))"},
}
BETWEEN_SITES = {"ch": ["1020", "0210", "2.02", "1100", "1100", "0002", "1000"], "freq": [3, 2, 1, 4, -2, 5, 6]}


def site_rules(history):
    def move(step, path):
        return [[0.56, 0.24, 0.2], [0.1, 0.9 - 0.1 * step, 0.1 * step], [0, 0, 1]][path[-1]]

    def see(step, state):
        return [[0.5, 0.5, 0], [0.4, 0, 0.6], [1, 0, 0]][state]

    return history, np.eye(3)[int(history.lstrip("0")[0]) - 1], move, see


def cjs_chance(history, phi, p):
    def move(step, path):
        return [0, 1] if path[-1] else [phi(step), 1 - phi(step)]

    return enumerated(history, [1, 0], move, lambda step, state: [1, 0] if state else [1 - p(step), p(step)])


def exact(model, **values):
    return hc.loglik(model, filter="exact", repeats=1, set=values).loglik


def chances(model, name, simulations, runs=1):
    values = np.tile([AT["phi"], AT["p"]], (runs, 1))
    seeds = np.arange(runs, dtype=np.uint64)
    return np.exp(HistoryLikelihood(model).by_history(Filter(name, simulations), values, seeds))


def test_sites_losses_and_missed_surveys_against_enumeration():
    rows = zip(*BETWEEN_SITES.values(), strict=True)
    expected = sum(abs(n) * np.log(enumerated(*site_rules(history), lost=n < 0)) for history, n in rows)
    model = cjs(BETWEEN_SITES, **SITES)
    assert exact(model) == pytest.approx(expected, abs=1e-10)
    assert model.data.captures.sample_size == 3 + 1 + 6 + 6 + 2 + 4 + 3 + 2


def test_covariates_groups_ages_and_occasions_against_enumeration():
    table = {"ch": ["1010", "0110", "0101", "1100"], "sex": list("mffm"), "weight": [0.3, -1.2, 2.0, 0.3]}
    effort, gap = [0, 0.9, 0.5, 0.7], [0, 1, 2, 0.5]
    model = cjs(
        table,
        {"file": {"effort": effort[1:], "gap": gap[1:]}},
        transitions={"alive -> dead": {"probability": "1 - expit(a + b * weight - (t - first_step == 1)) ** gap"}},
        parameters={"a": {"prior": 1.0, "by": "sex"}, "b": 0.5, "p": {"prior": FLAT, "by": "t"}},
        observations={"seen": "bernoulli(effort * p * in_state(alive))"},
    )
    expected = 0
    for history, sex, weight in zip(*table.values(), strict=True):
        score, first = {"m": 1, "f": 0.2}[sex] + 0.5 * weight, history.index("1")
        survival = [special.expit(score - (step - first == 1)) ** gap[step] for step in range(4)]
        expected += np.log(cjs_chance(history, survival.__getitem__, lambda step: effort[step] * step / 4))
    values = {"a[f]": 0.2, "p[1]": 0.25, "p[2]": 0.5, "p[3]": 0.75}
    assert exact(model, **values) == pytest.approx(expected, abs=1e-10)


def test_a_stay_counts_from_each_individuals_first_capture():
    def move(step, path):
        ending = stats.poisson.pmf(len(path), 2) + (len(path) == 1) * stats.poisson.pmf(0, 2)
        hazard = ending / (stats.poisson.sf(len(path) - 1, 2) if len(path) > 1 else 1)
        return [[0.7 * (1 - hazard), 0.7 * hazard, 0.3], [0, 0.9, 0.1], [0, 0, 1]][path[-1]]

    histories = ["10011", "01101", "00110", "10000"]
    model = cjs(
        histories,
        states=["young", "adult", "dead"],
        transitions={
            "young -> adult": {"after": "poisson(2)"},
            "young -> dead": {"probability": 0.3},
            "adult -> dead": {"probability": 0.1},
        },
        parameters={},
        observations={"seen": "bernoulli(0.2 * in_state(young) + 0.8 * in_state(adult))"},
    )
    sightings = [[0.8, 0.2], [0.2, 0.8], [1, 0]]
    expected = [enumerated(history, [1, 0, 0], move, lambda _, state: sightings[state]) for history in histories]
    assert exact(model) == pytest.approx(np.log(expected).sum(), abs=1e-9)


def test_recaptures_that_show_the_state_shrink_the_tree_and_keep_the_likelihood():
    histories = simulate_cjs(2000, 14, 0.9, 0.5, seed=1)
    # No draw from the prior lets the dead be seen, but the second run does.
    observations = {"seen": "bernoulli(p if in_state(alive) else 0.1 * (p > 0.9999))"}
    likelihood = HistoryLikelihood(cjs(histories, observations=observations))
    assert len(likelihood.merged.tree.nodes) < 14**2 < len(likelihood.tree.nodes) / 10
    runs = Filter("exact", 1), np.array([[0.8, 0.4], [0.8, 0.99995]]), np.zeros(2, np.uint64)
    one_by_one = likelihood.by_history(*runs) @ likelihood.captures.counts
    assert likelihood.estimate(*runs).loglik == pytest.approx(one_by_one, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "limits"),
    [("matching", EXACT), ("pseudo", [0.05488, 0.14112, 0.22512, 0.57888]), ("abc", [0.3976, 0.7984, 0.8824, 0.9216])],
)
def test_the_papers_table_2(name, limits):
    assert chances(cjs(PAPERS_HISTORIES), "exact", 1)[0] == pytest.approx(EXACT, abs=1e-12)
    found = chances(cjs(PAPERS_HISTORIES), name, 100_000, runs=40)
    assert found.std(axis=0).max() < 0.003
    assert_mean(found, limits)


@pytest.mark.parametrize("name", ["abc+jaccard+0.4", "abc+0.25", "kernel+0.7"])
def test_distances_against_a_sum_over_all_histories(name):
    real = ["10110", "11000", "10000", "1.011"]
    expected = np.zeros(len(real))
    for tail in itertools.product("01", repeat=4):
        chance = cjs_chance("1" + "".join(tail), lambda _: 0.7, lambda _: 0.4)
        for row, history in enumerate(real):
            pairs = [(int(a), int(b)) for a, b in zip(history[1:], tail, strict=True) if a != "."]
            wrong, either = sum(a != b for a, b in pairs), sum(a or b for a, b in pairs)
            closeness = [wrong <= 0.4 * either, wrong <= 0.25 * len(pairs), np.exp(-wrong / (2 * 0.7**2))]
            expected[row] += chance * closeness[["abc+jaccard+0.4", "abc+0.25", "kernel+0.7"].index(name)]
    assert_mean(chances(cjs(real), name, 20_000, runs=30), expected)


def test_matching_is_a_count_of_simulated_individuals():
    found = chances(cjs(PAPERS_HISTORIES), "matching", 50, runs=4000) * 50
    assert np.allclose(found, found.round()) and np.allclose(found.sum(axis=1), 50)
    assert_mean((found - 50 * EXACT) ** 2, 50 * EXACT * (1 - EXACT))


def test_matching_with_renewal_follows_every_site():
    likelihood = HistoryLikelihood(cjs(BETWEEN_SITES, **SITES)).until(3, renew_from=2)
    values, seeds = np.full((300, 1), 0.8), np.arange(300, dtype=np.uint64)
    simulated = np.exp(likelihood.by_history(Filter("matching", 500), values, seeds))
    assert_mean(simulated, np.exp(likelihood.by_history(Filter("exact", 1), values[:1], seeds[:1]))[0])


@pytest.mark.parametrize(
    ("name", "papers"), [("linear", [0.0199, 0.0432, 0.2586, 0.5629]), ("neural", [0.0803, 0.1204, 0.2243, 0.5911])]
)
def test_emulators_are_as_close_to_exact_as_those_of_table_3(name, papers):
    found = chances(cjs(PAPERS_HISTORIES), name, 100_000)[0]
    assert np.abs(found - EXACT).max() <= np.abs(papers - EXACT).max()
    assert np.abs(np.log(found / EXACT)).max() <= np.abs(np.log(papers / EXACT)).max()
    through_loglik = hc.loglik(cjs(PAPERS_HISTORIES), filter=name, particles=100_000, repeats=1, set=AT)
    assert through_loglik.loglik == pytest.approx(np.log(found).sum())
    assert "approximate" in through_loglik.warnings[0]


def test_smoothing_against_enumeration():
    likelihood = HistoryLikelihood(cjs(BETWEEN_SITES, **SITES))
    study = likelihood.individual, likelihood.captures, likelihood.pattern
    found, numbers = forward_backward(*study, np.full((3000, 1), 0.8), np.random.default_rng(1))
    for row, (history, n) in enumerate(zip(*BETWEEN_SITES.values(), strict=True)):
        expected, first = np.zeros((4, 3)), len(history) - len(history.lstrip("0"))
        for path, chance in paths(*site_rules(history), lost=n < 0):
            expected[first + np.arange(len(path)), path] += chance
        expected /= expected[first].sum()
        assert found[0, row] == pytest.approx(expected, abs=1e-12)
        error = np.sqrt(abs(n) * np.abs(expected * (1 - expected)) / len(numbers))
        assert (np.abs(numbers[:, row].mean(axis=0) - abs(n) * expected) <= Z * error + 1e-9).all()


@pytest.mark.parametrize("name", ["exact", "matching", "pseudo"])
def test_a_run_depends_on_its_values_and_seed_alone(name):
    likelihood, choice = HistoryLikelihood(cjs(PAPERS_HISTORIES)), Filter(name, 1000)
    values, seeds = np.array([[0.7, 0.4], [0.5, 1.5], [0.9, 0.6]]), np.array([5, 6, 7], np.uint64)
    together = likelihood.estimate(choice, values, seeds).outcomes
    alone = cloudpickle.loads(cloudpickle.dumps(likelihood)).estimate(choice, values[2:], seeds[2:])
    assert together["loglik"][2] == alone.loglik[0]
    assert (together["loglik"][1], together["faults"].tolist()) == (-np.inf, [0, 1, 0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"set": {"phi": 0.7, "p": 1}}, "1 on occasion 3 of the history 101 (the data frame, row 2)"),
        ({"set": {"phi": 1.2, "p": 0.5}}, "[transitions]"),
        ({"set": {"phi": 0.7, "p": 1.2}}, "[observations] seen"),
        ({"set": AT, "filter": "matching", "particles": 2}, "None of 2 simulations matched the history"),
    ],
)
def test_a_likelihood_of_zero_says_why(keys, message):
    model = cjs(PAPERS_HISTORIES, transitions={"alive -> dead": {"probability": "1 - phi + 0 * t"}})
    result = hc.loglik(model, seed=1, **keys)
    assert result.loglik == -np.inf
    assert message in result.warnings[0]
