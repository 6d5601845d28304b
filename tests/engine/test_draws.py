import numpy as np
import pytest
from scipy import stats
from support import P_VALUE, assert_follows

from headcount.engine.compiler.jit import entry
from headcount.engine.compiler.vectors import LANES, in_lane, spread, with_lane
from headcount.engine.draws import binomial_quantiles, binomials, hypergeometric
from headcount.engine.streams import new_stream, seed_stream, uniform, uniforms


@entry
def draw_binomials(stream, trials, chance, out):
    seed_stream(stream, np.uint64(1))
    n, p = spread(0.0), spread(0.0)
    for lane in range(LANES):
        n, p = with_lane(n, lane, trials[lane]), with_lane(p, lane, chance[lane])
    for row in range(len(out)):
        drawn = binomials(stream, n, p, LANES)
        for lane in range(LANES):
            out[row, lane] = in_lane(drawn, lane)


@entry
def draw_others(stream, marked, others, taken, out):
    seed_stream(stream, np.uint64(2))
    for row in range(len(out)):
        vector = uniforms(stream)
        out[row, 0], out[row, 1] = hypergeometric(stream, marked, others, taken), uniform(stream)
        for lane in range(LANES):
            out[row, 2 + lane] = in_lane(vector, lane)


@entry
def find_quantiles(cases, out):
    for row in range(len(out)):
        u, n, p = spread(0.0), spread(0.0), spread(0.0)
        for lane in range(LANES):
            u = with_lane(u, lane, cases[0, row, lane])
            n = with_lane(n, lane, cases[1, row, lane])
            p = with_lane(p, lane, cases[2, row, lane])
        found = binomial_quantiles(u, n, p, LANES)
        for lane in range(LANES):
            out[row, lane] = in_lane(found, lane)


def test_binomials_are_inverted_exactly_on_both_sides_of_each_jump():
    rng, shape = np.random.default_rng(1), (20_000, LANES)
    p = np.where(rng.random(shape) < 0.3, 10 ** rng.uniform(-6, -1, shape), rng.uniform(0.01, 0.5, shape))
    n = np.ceil(10 ** (rng.choice([1, 2, 5], shape) * rng.random(shape)) / p)
    k = np.clip(np.round(n * p + rng.uniform(-4.5, 4.5, shape) * np.sqrt(n * p * (1 - p))), 0, n - 1)
    jump, out = stats.binom.cdf(k, n, p), np.zeros(shape)
    for share in (1e-3, 0.03, 0.5):
        find_quantiles(np.array([jump - share * stats.binom.pmf(k, n, p), n, p]), out)
        assert (out == k)[jump < 1 - 1e-8].all()
        find_quantiles(np.array([jump + share * stats.binom.pmf(k + 1, n, p), n, p]), out)
        assert (out == k + 1)[jump < 1 - 1e-8].all()


def sample(trials, chance, rows=50_000):
    out = np.zeros((rows, LANES))
    draw_binomials(
        new_stream(), np.resize(np.array(trials, float), LANES), np.resize(np.array(chance, float), LANES), out
    )
    return out


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (7, 0.5), (20, 0.97), (159, 0.5), (161, 0.5), (800, 0.0999), (800, 0.1001), (5000, 0.93), (10**6, 1e-7),
     (10**6, 0.3), (10**9, 1 - 1e-8), (10**12, 2e-12), (10**12, 1e-9), (10**12, 0.5), (3, 1e-4)],
)  # fmt: skip
def test_binomial_draws_follow_scipy(n, p):
    draws = sample(n, p).ravel()
    assert_follows(draws, stats.binom(n, p))
    assert 0 <= draws.min() <= draws.max() <= n


@pytest.mark.parametrize(("n", "p"), [(150, 0.5), (400, 0.3), (10**7, 0.01)])
def test_binomial_tails_are_right(n, p):
    draws, exact = sample(n, p, 400_000).ravel(), stats.binom(n, p)
    low, high = exact.ppf([1e-4, 1 - 1e-4])
    for seen, chance in (((draws <= low).sum(), exact.cdf(low)), ((draws > high).sum(), exact.sf(high))):
        assert stats.binomtest(int(seen), len(draws), chance).pvalue > P_VALUE


def test_lanes_with_different_methods_do_not_disturb_each_other():
    trials, chance = [5, 10**6, 0, 300, 40, 9, 10**4, 12], [0.2, 0.4, 0.5, 0.99, 0.5, 1.0, 0.004, 0.0]
    draws = sample(trials, chance)
    for lane in (0, 1, 3, 4, 6):
        assert_follows(draws[:, lane], stats.binom(trials[lane], chance[lane]))
    assert (draws[:, [2, 5, 7]] == [0, 9, 0]).all()


@pytest.mark.parametrize(
    ("marked", "others", "taken"), [(5, 7, 4), (1045, 2666, 10), (900, 100, 950), (10**6, 3 * 10**6, 5000)]
)
def test_hypergeometric_draws_follow_scipy(marked, others, taken):
    out = np.zeros((40_000, 2 + LANES))
    draw_others(new_stream(), float(marked), float(others), float(taken), out)
    assert_follows(out[:, 0], stats.hypergeom(marked + others, marked, taken))


def test_the_lanes_streams_are_uniform_and_unrelated():
    out = np.zeros((100_000, 2 + LANES))
    draw_others(new_stream(), 1.0, 1.0, 1.0, out)
    streams = out[:, 1:]
    assert stats.kstest(streams.ravel(), "uniform").pvalue > P_VALUE
    correlations = np.corrcoef(np.hstack([streams[1:], streams[:-1]]).T) - np.eye(2 * streams.shape[1])
    assert np.abs(correlations).max() < 4.5 / np.sqrt(len(out))
