"""Each family's formulas against SciPy, as priors and as compiled observations."""

import numpy as np
import pytest
from scipy import special, stats
from support import P_VALUE, assert_follows, assert_mean

import headcount as hc


class LogitNormal(stats.rv_continuous):
    def _cdf(self, x):
        return stats.norm.cdf(special.logit(x), 0.5, 0.8)

    def _pdf(self, x):
        return stats.norm.pdf(special.logit(x), 0.5, 0.8) / (x * (1 - x))


# text: (the whole distribution, the bounds kept, a value inside them)
CONTINUOUS = {
    "normal(1, 2)": (stats.norm(1, 2), None, -0.5),
    "normal(0, 3, lower=0)": (stats.norm(0, 3), (0, np.inf), 2.5),
    "normal(mean=0, sd=1, lower=9, upper=10)": (stats.norm(), (9, 10), 9.2),
    "lognormal(0.5, 0.7, upper=2)": (stats.lognorm(0.7, scale=np.exp(0.5)), (0, 2), 1.5),
    "logit_normal(0.5, 0.8)": (LogitNormal(a=0, b=1), None, 0.3),
    "uniform(-2, 5)": (stats.uniform(-2, 7), None, 4),
    "beta(2, 5, lower=0.4)": (stats.beta(2, 5), (0.4, 1), 0.5),
    "gamma(3, 2)": (stats.gamma(3, scale=0.5), None, 1.2),
    "gamma(0.5, 2, lower=1, upper=4)": (stats.gamma(0.5, scale=0.5), (1, 4), 1.2),
    "inverse_gamma(3, 2)": (stats.invgamma(3, scale=2), None, 0.9),
    "inverse_gamma(0.001, 0.001, upper=1e6)": (stats.invgamma(0.001, scale=0.001), (0, 1e6), 50),
    "exponential(4, lower=1)": (stats.expon(scale=0.25), (1, np.inf), 1.1),
}
COUNTS = {
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "binomial(12, 0.3)": stats.binom(12, 0.3),
    "poisson(4.5)": stats.poisson(4.5),
    "negative_binomial(6, 1.5)": stats.nbinom(1.5, 1.5 / 7.5),
    "beta_binomial(10, 2, 3)": stats.betabinom(10, 2, 3),
    "uniform_int(3, 7)": stats.randint(3, 8),
    "table(0.2, 0.5, 0.3, first=4)": stats.rv_discrete(values=([4, 5, 6], [0.2, 0.5, 0.3])),
    "rounded(2.25)": stats.rv_discrete(values=([2, 3], [0.75, 0.25])),
}


def bare(**keys):
    return hc.Model(states=["A"], population={"size": 1}, **keys)


def observed(text, value):
    model = bare(observations={"y": text}, data={"file": {"day": [0], "y": [value]}, "time": "day"})
    return hc.loglik(model, filter="bootstrap", particles=1, repeats=1).loglik


def mass(whole, bounds):
    return whole.sf(bounds[0]) - whole.sf(bounds[1]) if bounds else 1.0


@pytest.mark.parametrize("text", CONTINUOUS)
def test_continuous_families(text):
    whole, bounds, value = CONTINUOUS[text]
    density = whole.logpdf(value) - np.log(mass(whole, bounds))
    assert observed(text, value) == pytest.approx(density, rel=1e-9)

    parameters = bare(parameters={"x": text}).parameters
    draws = parameters.draw(np.random.default_rng(1), 20_000)
    ranks = ((whole.sf(bounds[0]) if bounds else 1) - whole.sf(draws[:, 0])) / mass(whole, bounds)
    assert stats.kstest(ranks, "uniform").pvalue > P_VALUE

    point = parameters.unconstrain(np.array([[value]], float))
    values, log_prior = parameters.constrain(np.vstack([point, point - 1e-6, point + 1e-6]))
    assert values[0, 0] == pytest.approx(value)
    assert log_prior[0] == pytest.approx(density + np.log((values[2, 0] - values[1, 0]) / 2e-6), abs=1e-6)


@pytest.mark.parametrize("text", COUNTS)
def test_count_families(text):
    exact = COUNTS[text]
    for value in exact.ppf([0.05, 0.95]):
        assert observed(text, value) == pytest.approx(exact.logpmf(value), rel=1e-9)
    model = bare(observations={"y": text})
    assert_follows(hc.simulate(model, steps=199, runs=100, seed=1)["y"], exact)
    assert hc.simulate(model, steps=0, mean_field=True)["y"].item() == pytest.approx(exact.mean())


def test_a_prior_may_use_other_parameters():
    parameters = bare(parameters={"x": "normal(centre, 1)", "centre": "normal(5, 2)"}).parameters
    x, centre = parameters.draw(np.random.default_rng(1), 20_000).T
    assert_mean(np.column_stack([x, (x - 5) ** 2, (x - centre) ** 2]), [5, 5, 1])
    expected = stats.norm.logpdf(4, 6, 1) + stats.norm.logpdf(6, 5, 2)
    assert parameters.constrain(np.array([[4.0, 6.0]]))[1] == pytest.approx(expected)


def test_a_point_beyond_a_truncation_has_no_density():
    assert bare(parameters={"x": "normal(0, 1, lower=0)"}).parameters.constrain(np.array([[-0.1]]))[1] == -np.inf
