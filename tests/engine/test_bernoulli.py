import itertools

import numpy as np
import pytest
from scipy import stats
from support import P_VALUE

import headcount as hc

P = np.array([0.05, 0.9, 0.3, 1.0, 0.55, 0.0, 0.7])


def test_the_exact_pmf_matches_scipy():
    p = np.random.default_rng(1).random(200)
    assert hc.poisson_binomial_pmf(p) == pytest.approx(stats.poisson_binom.pmf(np.arange(201), p), rel=1e-9)


def test_the_translated_poisson_shares_the_mean_and_improves_with_size():
    errors = []
    for n in (50, 5000):
        p = np.random.default_rng(1).random(n)
        approximate = hc.poisson_binomial_pmf(p, "translated")
        assert approximate @ np.arange(n + 1) == pytest.approx(p.sum(), rel=1e-5)
        errors.append(np.abs(approximate - hc.poisson_binomial_pmf(p)).sum())
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize("method", ["exact", "swap"])
def test_conditional_draws_match_enumeration(method):
    patterns = np.array([bits for bits in itertools.product([0, 1], repeat=7) if sum(bits) == 3], bool)
    chances = np.where(patterns, P, 1 - P).prod(axis=1)
    patterns, chances = patterns[chances > 0], chances[chances > 0] / chances.sum()
    draws = hc.conditional_bernoulli(P, 3, 50_000, method=method, swaps=300, seed=1)
    seen = (draws[:, None] == patterns).all(axis=2).sum(axis=0)
    assert stats.chisquare(seen, 50_000 * chances).pvalue > P_VALUE
    assert [hc.conditional_bernoulli_logpmf(row, P) for row in patterns] == pytest.approx(np.log(chances))


def test_a_total_far_in_the_tail_does_not_underflow():
    assert hc.conditional_bernoulli(np.full(400, 1e-9), 300, seed=1).sum() == 300
    assert hc.conditional_bernoulli_logpmf(np.arange(400) < 399, np.full(400, 1e-9)) == pytest.approx(-np.log(400))


def test_an_impossible_total_is_an_error():
    with pytest.raises(hc.InputError, match="from 1 to 6"):
        hc.conditional_bernoulli(P, 7)
