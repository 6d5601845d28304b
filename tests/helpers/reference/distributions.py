"""Distributions, each for a batch of `size` independent draws whose arguments may differ.

All can `draw`. Those with finitely many `outcomes` list them, as values[draw, outcome] and their probabilities.
"""

import ast

import numpy as np
from scipy import special, stats

from reference.expressions import evaluate, parse

COUNTS = {
    "bernoulli": lambda p: (stats.bernoulli, p),
    "binomial": lambda n, p: (stats.binom, np.asarray(n, int), p),
    "poisson": lambda mean: (stats.poisson, mean),
    "negative_binomial": lambda mean, size: (stats.nbinom, size, size / (size + mean)),
    "beta_binomial": lambda n, a, b: (stats.betabinom, np.asarray(n, int), a, b),
    "uniform_int": lambda low, high: (stats.randint, np.asarray(low, int), np.asarray(high, int) + 1),
}
# SciPy's shapes, then its location and scale.
CONTINUOUS = {
    "normal": lambda mean, sd: (stats.norm, mean, sd),
    "lognormal": lambda mean, sd: (stats.lognorm, sd, 0, np.exp(mean)),
    "logit_normal": lambda mean, sd: (stats.johnsonsb, -mean / sd, 1 / sd),
    "uniform": lambda low, high: (stats.uniform, low, high - low),
    "beta": lambda a, b: (stats.beta, a, b),
    "gamma": lambda shape, rate: (stats.gamma, shape, 0, 1 / rate),
    "inverse_gamma": lambda shape, scale: (stats.invgamma, shape, 0, scale),
    "exponential": lambda rate: (stats.expon, 0, 1 / rate),
}
# Where a family has no spread, and its value there.
POINTS = {
    "normal": lambda mean, sd: (sd == 0, mean),
    "lognormal": lambda mean, sd: (sd == 0, np.exp(mean)),
    "logit_normal": lambda mean, sd: (sd == 0, special.expit(mean)),
    "uniform": lambda low, high: (low == high, low),
}
FAMILIES = (*COUNTS, "table", "rounded", "exactly", *CONTINUOUS)


class TooLarge(Exception):
    """There are too many outcomes to follow."""


class Table:
    """Each of `values` with the probability beside it. By default they are 0, 1, 2 and so on."""

    def __init__(self, size, probabilities, values=None):
        values = range(len(probabilities)) if values is None else values
        self.probabilities = np.stack([np.broadcast_to(each, size) for each in probabilities], axis=1)
        self.values = np.stack([np.broadcast_to(each, size) for each in values], axis=1)

    def draw(self, rng):
        size = len(self.values)
        passed = rng.random((size, 1)) >= self.probabilities.cumsum(axis=1)[:, :-1]
        return self.values[np.arange(size), passed.sum(axis=1)]

    def outcomes(self):
        return self.values, self.probabilities

    def cdf(self, x):
        return (self.probabilities * (self.values <= x)).sum(axis=1)

    def density(self, x):
        return (self.probabilities * (self.values == x)).sum(axis=1)

    def mean(self):
        return (self.probabilities * self.values).sum(axis=1)


class Count:
    def __init__(self, size, family, *arguments):
        self.size, self.family, self.arguments = size, family, [np.broadcast_to(each, size) for each in arguments]

    def draw(self, rng):
        return self.family.rvs(*self.arguments, size=self.size, random_state=rng)

    def outcomes(self):
        most = np.max(self.family.support(*self.arguments)[1])
        if most * self.size > 1e6:
            raise TooLarge
        values = np.arange(int(most) + 1)
        probabilities = self.family.pmf(values[:, None], *self.arguments).T
        return np.broadcast_to(values, probabilities.shape), probabilities

    def cdf(self, x):
        return self.family.cdf(np.floor(x), *self.arguments)

    def density(self, x):
        return self.family.pmf(x, *self.arguments)

    def mean(self):
        return self.family.mean(*self.arguments)


class Continuous:
    def __init__(self, size, name, *arguments, lower=-np.inf, upper=np.inf, **named):
        arguments = [np.asarray(each, float) for each in arguments]
        self.size, self.name, self.lower, self.upper = size, name, lower, upper
        self.family, *self.arguments = CONTINUOUS[name](*arguments, **named)
        self.no_spread, self.point = POINTS[name](*arguments, **named) if name in POINTS else (False, np.nan)
        self.point = np.clip(self.point, lower, upper)
        self.below = self.family.cdf(lower, *self.arguments)
        self.kept = self.family.cdf(upper, *self.arguments) - self.below

    def draw(self, rng):
        drawn = self.family.ppf(self.below + self.kept * rng.random(self.size), *self.arguments)
        return np.where(self.no_spread, self.point, drawn)

    def outcomes(self):
        raise TooLarge

    def cdf(self, x):
        share = np.clip((self.family.cdf(x, *self.arguments) - self.below) / self.kept, 0, 1)
        return np.broadcast_to(np.where(self.no_spread, self.point <= x, share), self.size)

    def density(self, x):
        inside = (self.lower <= x) & (x <= self.upper)
        return np.where(self.no_spread, self.point == x, inside * self.family.pdf(x, *self.arguments) / self.kept)

    def mean(self):
        """Before truncation, and for a logit-normal the median."""
        centre = self.family.median if self.name == "logit_normal" else self.family.mean
        return np.where(self.no_spread, self.point, centre(*self.arguments))


class Stay:
    """A length rounded to whole steps, at least 1. All that are over `left` end after the run, and so are alike."""

    def __init__(self, length, left):
        self.length, self.left = length, left

    def draw(self, rng):
        return np.clip(np.floor(self.length.draw(rng) + 0.5), 1, self.left + 1)

    def outcomes(self):
        ended = [self.length.cdf(np.nextafter(steps + 0.5, 0)) for steps in range(1, self.left + 1)]
        probabilities = np.diff(np.stack(ended, axis=1), prepend=0, append=1)
        return np.broadcast_to(np.arange(1, self.left + 2), probabilities.shape), probabilities


def exactly(size, value):
    return Table(size, [1.0], [value])


def rounded(size, value):
    return Table(size, [1 - value % 1, value % 1], [np.floor(value), np.floor(value) + 1])


def table(size, *probabilities, first=0):
    return Table(size, probabilities, [first + index for index in range(len(probabilities))])


def distribution(source, scope, plain=exactly):
    """What a formula describes. `plain` says how to read one that is only an expression."""
    node = parse(source)
    if not (isinstance(node, ast.Call) and node.func.id in FAMILIES):
        return plain(scope.size, scope.value(source))
    name, arguments = node.func.id, [evaluate(argument, scope) for argument in node.args]
    named = {keyword.arg: evaluate(keyword.value, scope) for keyword in node.keywords}
    if name in CONTINUOUS:
        return Continuous(scope.size, name, *arguments, **named)
    if name in COUNTS:
        return Count(scope.size, *COUNTS[name](*arguments, **named))
    return {"table": table, "rounded": rounded, "exactly": exactly}[name](scope.size, *arguments, **named)
