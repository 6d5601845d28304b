"""The guide's twisting functions themselves. The filter is unbiased whatever they are, so it would hide a wrong one."""

import numpy as np
import pytest
from scipy import optimize, stats

import headcount as hc
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood

LAST = 4


def guide_for(reports, days=(LAST,), **keys):
    """The main guide, of a model with one cohort. `reports` gives each observation's distribution and values."""
    data = {"file": {"day": days} | {name: values for name, (_, values) in reports.items()}, "time": "day"}
    model = hc.Model(
        **keys, data=data, observations={name: text for name, (text, _) in reports.items()}, time={"start": 0}
    )
    likelihood, choice = Likelihood(model), Filter("guided", 8)
    likelihood.estimate(choice, np.zeros((1, 0)), np.zeros(1, np.uint64))
    return likelihood._workspace(choice, False)[0].guides.guide, likelihood.layout(choice).system


def curvature(guide, step):
    factor = guide.factor[step, : guide.rank[step]]
    return factor.T @ factor


def differences(function, x, directions, step=0.05):
    return np.array([(function(x + step * way) - function(x - step * way)) / (2 * step) for way in directions])


def multinomial(agents, chances, tilts):
    """log E exp(tilts . flows)"""
    return agents * np.log1p(np.dot(chances, np.expm1(tilts)))


def outbreak(x, eta):
    susceptible, infected, _, _ = x
    rates = np.array([0.3, 0.05 + 0.0004 * infected])
    infection, leaving = -np.expm1(-0.001 * infected**0.9), rates / rates.sum() * -np.expm1(-rates.sum())
    return multinomial(susceptible, [infection], eta[:1]) + multinomial(infected, leaving, eta[1:])


def breeding(x, eta):
    """The edges are the adults' deaths, growing up, having a litter, and the newborn."""
    adults, young = x
    mean, size, chance = 3 / (1 + adults / 400), 1 + young / 300, 0.8 * np.exp(-young / 2000)
    litter = (1 - mean / size * np.expm1(eta[3])) ** -size
    return (
        multinomial(adults, [0.2], eta[:1])
        + multinomial(young, [0.3], eta[1:2])
        + adults * np.log1p(chance * (litter - 1))
    )


MODELS = {
    "outbreak": (
        outbreak,
        [[-1, 1, 0, 0], [0, -1, 1, 0], [0, -1, 0, 1]],
        {
            "states": ["S", "I", "R", "D"],
            "population": {"size": 2000},
            "initial": {"I": {"count": 100}},
            "transitions": {
                "S -> I": {"rate": "0.001 * count(I)**0.9"},
                "I -> R": {"rate": 0.3},
                "I -> D": {"rate": "0.05 + 0.0004 * count(I)"},
            },
            "reports": {"ill": ("poisson(count(I))", [600]), "dead": ("normal(count(D), 4)", [70])},
        },
    ),
    "breeding": (
        breeding,
        [[-1, 0, 1], [1, -1, 0], [0, 0, 0], [0, 1, 0]],
        {
            "states": ["A", "J", "D"],
            "initial": {"A": {"count": 200}, "J": {"count": 100}},
            "transitions": {"A -> D": {"probability": 0.2}, "J -> A": {"probability": 0.3}},
            "offspring": {
                "A -> J": {
                    "probability": "0.8 * exp(-count(J) / 2000)",
                    "number": "negative_binomial(3 / (1 + count(A) / 400), 1 + count(J) / 300)",
                }
            },
            "reports": {"adults": ("poisson(count(A))", [330]), "young": ("normal(count(J), 9)", [900])},
        },
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("step", [1, LAST - 1])
def test_a_step_is_pulled_back_as_differences_say(name, step):
    """All follows from the step's cumulant function kappa(x, eta), written out here."""
    cumulants, stoichiometry, keys = MODELS[name]
    (guide, system), b = guide_for(**keys), np.array(stoichiometry, float)
    x, eta, edges = guide.nominal[step], guide.tilt[step + 1, system.stages[1]["first_edge"] :], np.eye(len(b))
    later, gradient, hessian = guide.nominal[step + 1], guide.gradient[step + 1], curvature(guide, step + 1)
    assert np.abs(eta).max() > 0.05

    def kappa(x, eta):
        return cumulants(x if name == "outbreak" else x[:2], eta)

    def mean(x, eta=eta):
        return np.array([kappa(x, eta + 1e-20j * edge).imag / 1e-20 for edge in edges])

    covariance = differences(lambda tilts: mean(x, tilts), eta, edges, 1e-5)

    def best(x):
        """The most of log psi less KL, with the mean flows linear in the tilts' change."""
        gap = x + mean(x) @ b - later
        change = np.linalg.solve(np.eye(len(b)) + b @ hessian @ b.T @ covariance, b @ (gradient - hessian @ gap) - eta)
        gap = gap + change @ covariance @ b
        cost = eta @ mean(x) - kappa(x, eta) + (eta + change / 2) @ covariance @ change
        return gradient @ gap - gap @ hessian @ gap / 2 - cost

    # A fixed population can only move from its first state to another.
    ways = np.eye(len(x))[1:] - np.eye(len(x))[0] if system.conserved else np.eye(len(x))
    np.testing.assert_allclose(ways @ guide.gradient[step], differences(best, x, ways), rtol=1e-4, atol=1e-7)
    response = differences(lambda x: x + mean(x) @ b, x, ways)
    blurred = np.linalg.solve(np.eye(len(x)) + hessian @ b.T @ covariance @ b, hessian)
    np.testing.assert_allclose(
        ways @ curvature(guide, step) @ ways.T, response @ blurred @ response.T, rtol=1e-4, atol=1e-9
    )


@pytest.mark.parametrize(
    ("text", "density"),
    [
        ("negative_binomial(2 + 0.5 * count(I), 8)", lambda n: stats.nbinom.logpmf(120, 8, 8 / (10 + 0.5 * n))),
        ("lognormal(log(count(I)), 0.1)", lambda n: stats.lognorm.logpdf(120, 0.1, scale=n)),
        ("normal(count(I), 1 + sqrt(count(I)))", lambda n: stats.norm.logpdf(120, n, 1 + np.sqrt(n))),
    ],
)
def test_the_last_twist_is_the_report_to_second_order(text, density):
    keys = {"states": ["S", "I"], "population": {"size": 1000}, "transitions": {"S -> I": {"probability": 0.05}}}
    guide, _ = guide_for({"y": (text, [120])}, **keys)
    count = guide.nominal[LAST, 1]
    below, middle, above = density(count + np.array([-0.05, 0, 0.05]))
    found = guide.level[LAST], guide.gradient[LAST, 1], curvature(guide, LAST)[1, 1]
    np.testing.assert_allclose(
        found, [middle, (above - below) / 0.1, (2 * middle - above - below) / 0.05**2], rtol=1e-4
    )


def test_the_path_is_the_most_likely_one():
    keys = {"states": ["S", "I"], "population": {"size": 1000}, "transitions": {"S -> I": {"probability": 0.05}}}
    guide, _ = guide_for({"y": ("normal(count(I), 5)", [120])}, **keys)

    def cost(flows):
        left = 1000 - np.cumsum(flows) + flows
        moved = flows * np.log(flows / (0.05 * left)) + (left - flows) * np.log((left - flows) / (0.95 * left))
        return moved.sum() + (flows.sum() - 120) ** 2 / 50

    least = optimize.minimize(cost, np.full(LAST, 40.0), bounds=[(1, 100)] * LAST).fun
    assert cost(np.full(LAST, 46.0)) > least + 50
    assert cost(np.diff(guide.nominal[: LAST + 1, 1])) < least + 0.3


def test_it_is_exact_where_the_model_is_linear_and_gaussian():
    """With 1e10 agents who move independently, each step is linear and normal to about 1 part in 1e5."""
    size, sd, p, days = 1e10, 4e4, np.array([0.1, 0.3]), range(1, 7)
    # In the counts (S, I), about their means.
    b, seen = np.array([[-1.0, 1], [0, -1]]), np.array([0, 1.0])
    move, means = np.eye(2) + b.T * p, [np.array([size, 0])]
    for _ in days:
        means.append(move @ means[-1])
    noises = [b.T @ np.diag(mean * p * (1 - p)) @ b for mean in means]
    errors = sd * np.array([1.5, -1, 2, 0.5, -2, 1])
    guide, _ = guide_for(
        {"y": (f"normal(count(I), {sd})", [mean[1] + error for mean, error in zip(means[1:], errors, strict=True)])},
        days=list(days),
        states=["S", "I", "R"],
        population={"size": int(size)},
        transitions={"S -> I": {"probability": p[0]}, "I -> R": {"probability": p[1]}},
    )

    def future(step, x):
        """log p(reports from that step on | x), by a Kalman filter."""
        gap, variance, total = x - means[step], np.zeros((2, 2)), 0.0
        for day in range(step, 7):
            spread = seen @ variance @ seen + sd**2
            total += stats.norm.logpdf(errors[day - 1], seen @ gap, np.sqrt(spread))
            gain = variance @ seen / spread
            gap, variance = gap + gain * (errors[day - 1] - seen @ gap), variance - np.outer(gain, gain) * spread
            gap, variance = move @ gap, move @ variance @ move.T + noises[day]
        return total

    for step in days:
        # Nobody can have recovered by step 1, so the guide is free to ignore that direction there.
        for ill, recovered in sd * np.random.default_rng(step).normal(size=(5, 2)) * [1, step > 1]:
            d = np.array([-ill - recovered, ill, recovered])
            twist = guide.level[step] + guide.gradient[step] @ d - d @ curvature(guide, step) @ d / 2
            assert twist == pytest.approx(future(step, guide.nominal[step, :2] + d[:2]), abs=1e-3)
