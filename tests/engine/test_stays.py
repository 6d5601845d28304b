"""Stays, offspring, drift and absence against closed forms and a plain agent-by-agent simulator."""

import numpy as np
import pytest
from scipy import stats
from support import Z, assert_follows, assert_mean, assert_unbiased

import headcount as hc
from headcount.engine.simulator import ForwardSimulator
from headcount.engine.streams import generator, run_seeds
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood

STEPS = np.arange(1, 200)
# text: P(D <= d) for each of STEPS, where a stay of 0 counts as 1
STAYS = {
    "3": (STEPS >= 3) * 1.0,
    "poisson(2.5)": stats.poisson.cdf(STEPS, 2.5),
    "gamma(3, 0.5)": stats.gamma.cdf(STEPS + 0.5, 3, scale=2),
    "normal(5, 3, lower=2, upper=9)": stats.truncnorm.cdf(STEPS + 0.5, -1, 4 / 3, 5, 3),
    "negative_binomial(4, 2)": stats.nbinom.cdf(STEPS, 2, 1 / 3),
    "exponential(0.1)": stats.expon.cdf(STEPS + 0.5, scale=10),
    "500": 0.0 * STEPS,
    "binomial(6, 0.4)": stats.binom.cdf(STEPS, 6, 0.4),
    "beta_binomial(7, 2, 3)": stats.betabinom.cdf(STEPS, 7, 2, 3),
    "uniform_int(0, 4)": stats.randint.cdf(STEPS, 0, 5),
    "table(0.2, 0, 0.8, first=2)": 0.2 * (STEPS >= 2) + 0.8 * (STEPS >= 4),
    "rounded(3.25)": 0.75 * (STEPS >= 3) + 0.25 * (STEPS >= 4),
}


def model(transitions, size=10**6, **keys):
    return hc.Model(states=list("ABCD"), transitions=transitions, **{"population": {"size": size}} | keys)


@pytest.mark.parametrize("text", STAYS)
def test_a_stay_follows_its_distribution(text):
    stay = model({"A -> B": {"after": text}})
    assert hc.simulate(stay, steps=199, mean_field=True)["B"][1:].tolist() == pytest.approx(1e6 * STAYS[text], abs=1e-3)
    drawn = hc.simulate(stay, steps=199, seed=1)["B"][1:]
    assert (abs(drawn - 1e6 * STAYS[text]) <= Z * np.sqrt(1e6 * STAYS[text] * (1 - STAYS[text])) + 1).all()


@pytest.mark.parametrize("length", ["2", "2 + 0 * t"])
def test_a_per_step_exit_wins_a_tie_and_branches_keep_their_chances(length):
    exits = {
        "A -> B": {"after": length, "chance": 0.3},
        "A -> C": {"after": 4, "chance": 0.7},
        "A -> D": {"probability": 0.1},
    }
    final = hc.simulate(model(exits, size=500), steps=4, runs=2000, seed=1).query("step == 4")
    assert_follows(final["B"], stats.binom(500, 0.3 * 0.9**2))
    assert_follows(final["C"], stats.binom(500, 0.7 * 0.9**4))
    assert (final["A"] == 0).all()


def test_a_stay_and_its_branch_use_the_values_at_entry():
    transitions = {
        "A -> B": {"probability": "t == 2"},
        "B -> C": {"after": "length", "chance": "t == 2"},
        "B -> D": {"after": 1, "chance": "t != 2"},
    }
    run = hc.simulate(
        model(transitions, 10, drifting={"length": {"initial": 1, "next": "min(length + 1, 9)"}}), steps=7
    )
    assert run["length"][2] == 3
    assert run["C"].tolist() == [0, 0, 0, 0, 0, 10, 10, 10]


def test_a_stay_uses_the_counts_on_which_its_agents_entered():
    transitions = {"A -> B": {"probability": "t == 2"}, "B -> C": {"after": "1 + count(B)"}}
    run = hc.simulate(model(transitions, 10, initial={"B": {"count": 3}}), steps=7)
    # The first three see themselves at step 0. The other seven enter at step 2, and see only those three.
    assert run["C"].tolist() == [0, 0, 0, 0, 3, 3, 10, 10]
    with pytest.raises(hc.InputError, match=r"Use count\(\)"):
        model({"A -> B": {"after": "poisson(share(B))"}}, contacts={"present": 0.5})


@pytest.mark.parametrize("length", ["poisson(3)", "poisson(3 * w)", "poisson(days)"])
def test_distinct_agents_with_long_stays_agree_with_the_closed_form(length):
    w = np.linspace(0.5, 1.5, 40)
    distinct = model(
        {"A -> B": {"after": length}, "A -> C": {"probability": "0.1 * w"}},
        population={"file": {"w": w}},
        contacts={"present": "w / 2"},
        parameters={"days": 3},
    )
    simulator = ForwardSimulator(distinct, 5, per_agent=True)
    counts = simulator.run(distinct.parameters.blank(4000), run_seeds(generator(1), 4000)).counts.sum(axis=2)
    ends = np.diff(stats.poisson.cdf(STEPS[:5, None], 3 * w ** ("w" in length)), axis=0, prepend=0)
    assert_mean(counts[:, 1:, 1], (ends * (1 - 0.1 * w) ** STEPS[:5, None]).sum(axis=1).cumsum())
    assert simulator.layout.columns <= (20 if "w" in length else 5)


def test_offspring_make_a_branching_process():
    process = hc.Model(
        states=["I", "R"],
        initial={"I": {"count": 4}},
        transitions={"I -> R": {"after": 2}},
        offspring={"I -> I": {"probability": 0.5, "number": "poisson(1.2)"}},
        observations={"born": "binomial(entered(I), 1)"},
    )
    runs = hc.simulate(process, steps=6, runs=6000, seed=1)
    born = [0, 4]
    for _ in range(6):
        born.append(0.6 * (born[-1] + born[-2]))
    assert_mean(runs["born"].to_numpy().reshape(-1, 7)[:, 1:], born[2:])
    assert_mean(runs.query("step == 1")["born"] == 0, (0.5 + 0.5 * np.exp(-1.2)) ** 4)


def test_counts_that_explode_end_the_particle_with_a_note():
    process = hc.Model(
        states=["I"],
        initial={"I": {"count": 1}},
        offspring={"I -> I": {"number": 9}},
        data={"file": {"day": [0, 400], "y": [1, 1]}, "time": "day"},
        observations={"y": "poisson(1)"},
    )
    assert "exploded" in hc.loglik(process, filter="bootstrap", repeats=1).warnings[0]
    with pytest.raises(hc.InputError, match=r"exploded.*step 13"):
        hc.simulate(process)


def test_drift_is_a_random_walk_within_its_bounds():
    drifting = {
        "x": {"initial": "uniform(0, 1)", "next": "normal(x, 0.5)"},
        "y": {"initial": 0.1, "next": "normal(y, 1, lower=0)"},
    }
    runs = hc.simulate(model({}, drifting=drifting), steps=4, runs=4000, seed=1)
    x, y = runs.query("step == 4")["x"], runs.query("step == 1")["y"]
    assert_mean(np.column_stack([x, (x - 0.5) ** 2, y]), [0.5, 1 + 1 / 12, stats.truncnorm.mean(-0.1, np.inf, 0.1)])


HERE, GROUP = np.repeat([1, 0.4, 0.7], 6), np.repeat([0, 0, 1], 6)


def visitors(**keys):
    return model(
        {
            "A -> B": {"probability": "0.05 + 0.8 * share(B)"},
            "B -> C": {"after": "poisson(2)"},
            "B -> D": {"probability": 0.05},
            "C -> A": {"probability": 0.3},
        },
        population={"file": {"here": HERE, "group": GROUP}},
        contacts={"within": "group", "present": "here * (1 if t % 2 else 0.8)"},
        initial={"B": {"probability": 0.3}},
        **keys,
    )


def one_by_one(runs, steps):
    rng, together = np.random.default_rng(1), (GROUP[:, None] == GROUP) * 1.0
    state = (rng.random((runs, 18)) < 0.3) * 1
    leaves, history = np.maximum(rng.poisson(2, state.shape), 1), [state]
    for t in range(1, steps + 1):
        here, u = rng.random(state.shape) < HERE * (1 if t % 2 else 0.8), rng.random(state.shape)
        share = here * ((here & (state == 1)) @ together) / np.maximum(here @ together, 1)
        caught = (state == 0) & (u < 0.05 + 0.8 * share)
        events = [caught, (state == 1) & (u < 0.05), (state == 1) & (leaves == t), (state == 2) & (u < 0.3)]
        state = np.select(events, [1, 3, 2, 0], state)
        leaves = np.where(caught, t + np.maximum(rng.poisson(2, state.shape), 1), leaves)
        history.append(state)
    return (np.stack(history, axis=1)[..., None] == np.arange(4)).sum(axis=2)


@pytest.mark.parametrize("per_agent", [False, True])
def test_visitors_stays_and_waning_agree_with_a_plain_simulator(per_agent):
    simulator = ForwardSimulator(visitors(), 6, per_agent=per_agent)
    ours = simulator.run(np.zeros((8000, 0)), run_seeds(generator(1), 8000)).counts.sum(axis=2)
    plain = one_by_one(200_000, 6)
    assert_mean(np.hstack([ours[:, -1], ours[:, -1] ** 2]), np.hstack([plain[:, -1], plain[:, -1] ** 2]).mean(axis=0))


@pytest.mark.parametrize("per_agent", [False, True])
@pytest.mark.parametrize("name", ["bootstrap", "guided"])
def test_the_filters_agree_with_the_plain_simulator(name, per_agent):
    data = {"file": {"day": [0, 2, 5], "y": [3, 5, 1]}, "time": "day"}
    fitted = visitors(data=data, observations={"y": "binomial(count(B), 0.7)"})
    weights = stats.binom.pmf([3, 5, 1], one_by_one(400_000, 5)[:, [0, 2, 5], 1], 0.7).prod(axis=1)
    logs = (
        Likelihood(fitted, per_agent)
        .estimate(Filter(name, 64), np.zeros((500, 0)), run_seeds(generator(1), 500))
        .loglik
    )
    error = np.hypot(np.exp(logs).std() / np.sqrt(500), weights.std() / np.sqrt(len(weights)))
    assert abs(np.exp(logs).mean() - weights.mean()) < Z * error < 0.08 * weights.mean()


@pytest.mark.parametrize("recovery", [{"probability": 0.3}, {"after": "poisson(2)"}])
def test_one_run_spread_over_the_lanes_agrees_with_cohorts(recovery):
    mixed = model(
        {"A -> B": {"rate": "w * share(B)"}, "B -> C": recovery, "C -> A": {"probability": 0.2}},
        population={"file": {"w": [0.2, 1, 3], "n": [260, 13, 30]}, "count": "n"},
        contacts={"present": "0.6 if w > 2 else 1"},
        initial={"B": {"count": 40}, "C": {"probability": "w / 4"}},
        observations={"y": "poisson(count(B, w > 0.5))"},
    )
    runs = np.zeros((3000, 0)), run_seeds(generator(1), 3000)
    cohorts, agents = (
        ForwardSimulator(mixed, 6, per_agent=flag).run(*runs).counts.sum(axis=2)[:, -1] for flag in (False, True)
    )
    assert (agents.sum(axis=1) == 303).all()
    assert_mean(np.hstack([cohorts - agents, cohorts**2 - agents**2]), 0)


EDGES = np.array([[0, 1], [1, 2], [0, 2], [2, 3]])


def breeding(contacts, **keys):
    return model(
        {"A -> B": {"probability": "0.1 + 0.8 * share(B)"}, "B -> C": {"after": 2}},
        population={"file": {"id": range(4), "here": [1, 0.5, 0.3, 0.7]}, "id": "id"},
        contacts=contacts,
        initial={"B": {"probability": 0.5}},
        offspring={
            "B -> A": {"probability": "0.9 - 0.8 * share(A)", "number": "table(0.3, 0.7, first=1)"},
            "A -> B": {"probability": "0.1 * min(nearby(B), 3)"},
        },
        **keys,
    )


def breed_one_by_one(meets, presence, runs, steps):
    """Every agent of every run is a row of one table. Offspring take their parent's place."""
    rng, run, place = np.random.default_rng(1), np.repeat(np.arange(runs), 4), np.tile(np.arange(4), runs)
    state, since = (rng.random(len(run)) < 0.5) * 1, np.zeros(len(run), int)
    for t in range(1, steps + 1):
        here, u = rng.random(len(run)) < presence[place], rng.random((3, len(run)))
        counts = np.bincount((run * 3 + state) * 4 + place, here, runs * 12).reshape(runs, 3, 4)
        nearby = (counts @ meets)[run, :, place] * here[:, None]
        share = nearby / np.maximum(nearby.sum(axis=1, keepdims=True), 1)
        births = (state == 1) * (u[0] < 0.9 - 0.8 * share[:, 0]) * (1 + (u[1] < 0.7))
        births += (state == 0) * (u[0] < 0.1 * np.minimum(nearby[:, 1], 3))
        moves = np.where(state == 0, u[2] < 0.1 + 0.8 * share[:, 1], (state == 1) & (since == t - 2))
        parents = np.repeat(np.arange(len(run)), births)
        run, place = np.append(run, run[parents]), np.append(place, place[parents])
        since = np.append(np.where(moves, t, since), np.full(len(parents), t))
        state = np.append(state + moves, 1 - state[parents])
    return np.bincount(run * 3 + state, minlength=runs * 3).reshape(runs, 3)


@pytest.mark.parametrize(("network", "visiting"), [(True, False), (False, True), (True, True)])
def test_offspring_on_networks_and_among_visitors_agree_with_a_plain_simulator(network, visiting):
    meets = np.full((4, 4), not network, float)
    meets[EDGES[:, 0], EDGES[:, 1]] = meets[EDGES[:, 1], EDGES[:, 0]] = 1
    plain = breed_one_by_one(meets, np.array([1, 0.5, 0.3, 0.7]) ** visiting, 100_000, 4)
    contacts = {"edges": {"a": EDGES[:, 0], "b": EDGES[:, 1]}} if network else {}
    bred = breeding(
        contacts | ({"present": "here"} if visiting else {}),
        data={"file": {"day": [0, 4], "y": [np.nan, 4]}, "time": "day"},
        observations={"y": "binomial(count(B), 0.7)"},
    )
    ours = hc.simulate(bred, runs=5000, seed=1).query("step == 4")[["A", "B", "C"]].to_numpy()
    assert_mean(np.hstack([ours, ours**2]), np.hstack([plain, plain**2]).mean(axis=0))
    guided = np.exp(hc.loglik(bred, filter="guided", particles=32, repeats=600, seed=1).estimates)
    weights = stats.binom.pmf(4, plain[:, 1], 0.7)
    assert (
        abs(guided.mean() - weights.mean()) < Z * np.hypot(stats.sem(guided), stats.sem(weights)) < 0.1 * guided.mean()
    )


def test_an_unbounded_population_can_have_absent_agents():
    process = hc.Model(
        states=["A", "B"],
        contacts={"present": 0.3},
        initial={"A": {"count": 10}},
        offspring={"A -> B": {"probability": "nearby(A) > 0"}},
    )
    assert_follows(hc.simulate(process, steps=2, runs=2000, seed=1).query("step == 2")["B"], stats.binom(20, 0.3))


def test_the_guided_filter_is_unbiased_with_offspring():
    process = hc.Model(
        states=["I", "R"],
        initial={"I": {"count": 3}},
        transitions={"I -> R": {"after": 1}},
        offspring={"I -> I": {"number": "poisson(1.1)"}},
        data={"file": {"day": [1, 2, 3], "y": [4, 9, 15]}, "time": "day"},
        time={"start": 0},
        observations={"y": "binomial(count(I), 0.8)"},
    )
    counts = np.arange(150)
    belief = (counts == 3) * 1.0
    for report in (4, 9, 15):
        belief = belief @ stats.poisson.pmf(counts, 1.1 * counts[:, None]) * stats.binom.pmf(report, counts, 0.8)
    assert_unbiased(hc.loglik(process, filter="guided", particles=32, repeats=2000, seed=1), np.log(belief.sum()))


@pytest.mark.parametrize(
    ("transitions", "expected"),
    [
        ({"A -> B": {"after": 2}, "A -> C": {"after": 3}}, "sum to 2"),
        ({"A -> B": {"probability": 0.1, "chance": 0.5}}, "goes with after"),
        ({"A -> B": {"after": "2000 + t"}}, "at most 1,000 steps"),
    ],
)
def test_mistakes(transitions, expected):
    with pytest.raises(hc.InputError, match=expected):
        model(transitions)


def test_a_table_that_falls_just_short_of_one_still_places_everyone():
    seeded = hc.Model(
        states=["I"],
        initial={"I": {"count": "table(0.4999996, 0.4999995, first=1)"}},
        data={"file": {"day": [0], "y": [1]}, "time": "day"},
        observations={"y": "bernoulli(count(I) <= 2)"},
    )
    assert hc.loglik(seeded, filter="bootstrap", particles=100_000, repeats=60, seed=1).estimates == [0] * 60
