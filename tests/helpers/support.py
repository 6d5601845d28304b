"""Small models, and comparisons whose tolerance comes from the Monte Carlo error."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import headcount as hc

EXAMPLES = Path(hc.__file__).parent / "examples"
SHIP, SCHOOL = EXAMPLES / "diamond-princess" / "model.toml", EXAMPLES / "school-flu" / "model.toml"
SHIP_VALUES = {"a0": -7.46, "a1": -0.17, "b0": -1.32, "b1": 1.09, "rho": 0.59}
SHARED = Path(__file__).parents[3] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data files are not here")
# Seeded tests fail when a figure is this many standard errors out, or a p-value is this small.
Z, P_VALUE = 4.0, 1e-4


def sir(**changes):
    keys = {
        "states": ["S", "I", "R"],
        "population": {"size": 50},
        "initial": {"I": {"count": 3}},
        "transitions": {"S -> I": {"probability": "beta * share(I)"}, "I -> R": {"probability": 0.25}},
        "parameters": {"beta": "uniform(0, 1)", "rho": 0.6},
        "data": {"file": {"day": [1, 2, 3, 5], "cases": [2, 3, 3, 5]}, "time": "day"},
        "time": {"start": 0},
        "observations": {"cases": "binomial(count(I), rho)"},
    }
    return hc.Model(**{key: value for key, value in (keys | changes).items() if value is not None})


def assert_mean(draws, expected):
    draws = np.asarray(draws, float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= Z * error + 1e-9), (draws.mean(axis=0), expected, error)


def assert_unbiased(result, exact, *, precision=0.03):
    """The estimates' mean is the exact likelihood, and they are precise enough for that to mean something."""
    ratios = np.exp(np.array(result.estimates) - exact)
    assert ratios.std() / np.sqrt(len(ratios)) < precision
    assert_mean(ratios, 1.0)


def assert_follows(draws, distribution):
    """A chi-squared test of whole numbers, in up to 40 classes of about equal probability."""
    draws = np.asarray(draws)
    edges = np.unique(distribution.ppf(np.linspace(0, 1, 41)[1:-1]))
    edges = np.unique(np.concatenate([edges - 1, edges]))
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(draws)
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not seen[expected == 0].any()
    statistic = ((seen - expected)[expected > 0] ** 2 / expected[expected > 0]).sum()
    assert stats.chi2.sf(statistic, max((expected > 0).sum() - 1, 1)) > P_VALUE
