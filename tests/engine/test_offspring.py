"""A cohort's offspring are one sum, of any size, however their number depends on the run."""

import numpy as np
import pytest
from scipy import stats
from support import assert_follows, assert_mean

import headcount as hc

RUNS = 6000


def born(parents, rule, steps=1, **keys):
    model = hc.Model(states=["A", "J"], initial={"A": {"count": parents}}, offspring={"A -> J": rule}, **keys)
    return hc.simulate(model, steps=steps, runs=RUNS, seed=1, workers=1)["J"].to_numpy().reshape(RUNS, -1)


@pytest.mark.parametrize(
    ("parents", "number", "law"),
    [
        (3, "poisson(0.2)", stats.poisson(0.6)),
        (40, "poisson(1.5)", stats.poisson(60)),
        (2000, "poisson(3e5)", stats.poisson(6e8)),
        (2, "negative_binomial(3, 0.1)", stats.nbinom(0.2, 0.1 / 3.1)),
        (30, "negative_binomial(5000, 2)", stats.nbinom(60, 2 / 5002)),
        (10**7, "negative_binomial(2, 4)", stats.nbinom(4e7, 4 / 6)),
        (50, "binomial(9000, 0.7)", stats.binom(450_000, 0.7)),
        (500, "4000.25", stats.binom(500, 0.25, loc=2_000_000)),
        (1, "uniform_int(70000, 70009)", stats.randint(70_000, 70_010)),
    ],
)
def test_the_sum_follows_its_law(parents, number, law):
    assert_follows(born(parents, {"number": number})[:, 1], law)


def test_only_the_parents_who_breed_add_to_the_sum():
    drawn = born(20, {"probability": 0.1, "number": "poisson(1000)"})[:, 1]
    assert_follows(np.rint(drawn / 1000), stats.binom(20, 0.1))


def test_a_pulse_is_not_missed():
    young = born(2, {"number": "poisson(300 * (t == 3))"}, steps=4)
    assert not young[:, :3].any()
    assert_follows(young[:, 4], stats.poisson(600))


def test_births_may_peak_at_a_middling_density():
    assert_mean(born(300, {"number": "poisson(count(A) * exp(-count(A) / 100))"})[:, 1], 300 * 300 * np.exp(-3))


def test_a_table_of_sizes_grows_to_fit():
    assert_follows(born(1, {"number": "uniform_int(0, 1 + 28 * (t == 2))"}, steps=2) @ [0, -1, 1], stats.randint(0, 30))


def test_a_negative_litter_is_an_error():
    with pytest.raises(hc.InputError, match="could be negative"):
        born(1, {"number": "uniform_int(-1, 3)"})


def test_chances_that_sum_to_a_hair_over_one():
    assert_follows(born(1, {"number": "table(0.3333334, 0.3333333, 0.3333334, first=1)"})[:, 1], stats.randint(1, 4))
