import numpy as np
import pytest
from scipy import integrate, stats
from support import SCHOOL, assert_follows, assert_mean, sir

import headcount as hc


def last(table):
    return table[table["step"] == table["step"].max()]


def test_columns_and_times():
    table = hc.simulate(SCHOOL, steps=2, runs=3, seed=1)
    assert list(table) == ["run", "step", "time", "S", "I", "B", "R", "in_bed"]
    assert table["time"][:2].tolist() == ["1978-01-21T00:00:00", "1978-01-21T06:00:00"]
    assert (table[["S", "I", "B", "R"]].sum(axis=1) == 763).all()


def test_competing_rates_match_the_closed_form():
    model = sir(
        population={"size": 1000}, initial=None, time={"step": "12 hours"}, data=None, observations=None,
        transitions={"S -> I": {"rate": 0.3}, "S -> R": {"rate": 0.1}},
    )  # fmt: skip
    final = last(hc.simulate(model, steps=4, runs=3000, seed=1))
    left = 1 - np.exp(-0.4 * 2)
    assert_follows(final["I"], stats.binom(1000, 0.75 * left))
    assert_follows(final["R"], stats.binom(1000, 0.25 * left))


def test_an_agent_moves_at_most_once_a_step():
    model = sir(initial=None, transitions={"S -> I": {"probability": 1}, "I -> R": {"probability": 1}})
    assert hc.simulate(model, steps=2)[["S", "I", "R"]].to_numpy().tolist() == (50 * np.eye(3)).tolist()


def test_counts_are_placed_at_random_and_probabilities_apply_to_the_rest():
    model = sir(
        population={"file": {"old": [0, 1], "n": [30, 20]}, "count": "n"},
        data=None,
        initial={"R": {"probability": 0.5}, "I": {"count": 10}},
        observations={"old_cases": "binomial(count(I, old), 1)"},
    )
    start = hc.simulate(model, steps=0, runs=4000, seed=1)
    assert_follows(start["old_cases"], stats.hypergeom(50, 20, 10))
    assert_follows(start["R"], stats.binom(40, 0.5))


def test_entered_and_ever():
    observations = {"cases": "binomial(entered(I), 1)", "total": "binomial(ever(I), 1)"}
    run = hc.simulate(sir(data={"every": 3}, observations=observations), steps=9, set={"beta": 0.8}, seed=1)
    assert (run["total"] == 50 - run["S"]).all()
    assert (run["cases"] == run["S"].shift(3, fill_value=47) - run["S"]).all()


def test_groups_agree_with_a_plain_agent_by_agent_simulation():
    group, risk = np.repeat([0, 0, 1], [6, 4, 8]), np.repeat([0.3, 0.9, 0.6], [6, 4, 8])
    model = hc.Model(
        states=["S", "I"], population={"file": {"g": group, "risk": risk}}, contacts={"within": "g"},
        initial={"I": {"probability": 0.2}},
        transitions={"S -> I": {"probability": "risk * share(I)"}, "I -> S": {"probability": "0.02 * nearby(I)"}},
    )  # fmt: skip
    rng, together = np.random.default_rng(1), (group[:, None] == group).astype(float)
    ill = rng.random((200_000, 18)) < 0.2
    for _ in range(5):
        near = ill @ together
        ill ^= rng.random(ill.shape) < np.where(ill, 0.02 * near, risk * near / together.sum(axis=0))
    ours = last(hc.simulate(model, steps=5, runs=5000, seed=1))["I"]
    assert_mean(np.column_stack([ours, ours**2]), [ill.sum(axis=1).mean(), (ill.sum(axis=1) ** 2).mean()])


def test_the_mean_field_tends_to_the_classical_equations():
    transitions = {"S -> I": {"rate": "0.8 * share(I)"}, "I -> R": {"rate": 0.25}}
    model = sir(time={"step": 0.001}, transitions=transitions, data=None, observations=None)
    slopes = lambda _, y: [-0.8 * y[0] * y[1] / 50, 0.8 * y[0] * y[1] / 50 - 0.25 * y[1]]  # noqa: E731
    solved = integrate.solve_ivp(slopes, (0, 8), [47, 3], rtol=1e-9).y[:, -1]
    assert last(hc.simulate(model, steps=8000, mean_field=True))[["S", "I"]].to_numpy()[0] == pytest.approx(
        solved, rel=2e-3
    )


def test_a_probability_past_one_is_an_error_that_gives_its_value():
    model = sir(transitions={"S -> I": {"probability": "0.5 * count(I) * (t >= 2)"}})
    with pytest.raises(hc.InputError, match=r'"S -> I".probability: at step 2.*probability is 1\.5'):
        hc.simulate(model, steps=3)


def test_an_observation_that_is_no_distribution_is_an_error():
    with pytest.raises(hc.InputError, match=r"\[observations\] cases: at step 0.*between 0 and 1"):
        hc.simulate(sir(), set={"rho": 1.5})


def test_runs_do_not_depend_on_the_workers():
    one, two = (hc.simulate(SCHOOL, steps=8, runs=700, seed=3, workers=workers) for workers in (1, 2))
    assert one.equals(two)


def test_a_run_too_large_for_the_memory_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr("headcount.engine.memory.machine_memory", lambda: 2**20)
    model = hc.Model(states=["A", "B"], population={"size": 9}, transitions={"A -> B": {"probability": 0.1}})
    assert len(hc.simulate(model, steps=9, runs=10, seed=1)) == 100
    with pytest.raises(hc.InputError, match=r"1,000 runs of 99 steps would need about .* Use fewer --runs"):
        hc.simulate(model, steps=99, runs=1000)
