"""Small plain-Python simulators whose posteriors are known."""

import math

import numpy as np
from scipy import stats

import headcount as hc

COUNTS = [4, 7, 3, 6, 5, 9, 4, 6, 8, 5, 3, 7]
# Under a gamma(2, 0.5) prior on the rate of Poisson counts.
RATE = stats.gamma(2 + sum(COUNTS), scale=1 / (0.5 + len(COUNTS)))
LEVELS = np.array([0.3, 1.4, np.nan, 2.1, 3.6, 3.2, 4.9])


def arrivals(parameters, seed):
    return {"cases": np.random.default_rng(seed).poisson(parameters["rate"], len(COUNTS))}


def poisson_counts(function=arrivals, **changes):
    keys = {"data": {"day": list(range(len(COUNTS))), "cases": COUNTS}, "processes": False, "runs_per_task": 64}
    return hc.Simulator(function, {"rate": "gamma(2, 0.5)"}, **(keys | changes))


class Walk:
    """A random walk with drift from a standard normal, seen with standard normal noise."""

    def start(self, parameters, rng):
        return {"level": rng.normal()}

    def step(self, state, parameters, t, rng):
        state["level"] += rng.normal(parameters["drift"], 0.5)

    def log_density(self, state, parameters, t, reports):
        return -0.5 * (reports["seen"] - state["level"]) ** 2 - 0.5 * math.log(2 * math.pi)


class Walks:
    """The same for all particles at once, with the noise left to `observations`."""

    vectorised = True

    def start(self, parameters, rng, particles):
        return rng.normal(size=particles)

    def step(self, state, parameters, t, rng):
        return state + rng.normal(parameters["drift"], 0.5, len(state))

    def observe(self, state):
        return {"level": state}


def walk(function, **changes):
    keys = {"data": {"day": list(range(len(LEVELS))), "seen": LEVELS}, "processes": False}
    return hc.Simulator(function, {"drift": "normal(0, 1)"}, **(keys | changes))


def walk_covariance(drift_variance):
    """Of the levels at every step."""
    steps = np.arange(len(LEVELS))
    return 1 + 0.25 * np.minimum.outer(steps, steps) + drift_variance * np.outer(steps, steps)


def walk_posterior():
    """The drift's distribution, and the mean of each level."""
    known = np.flatnonzero(~np.isnan(LEVELS))
    precision = np.linalg.inv(walk_covariance(1)[np.ix_(known, known)] + np.eye(len(known)))
    drift = stats.norm(known @ precision @ LEVELS[known], math.sqrt(1 - known @ precision @ known))
    return drift, walk_covariance(1)[:, known] @ precision @ LEVELS[known]


def assert_posterior(fit, name, mean, sd, *, slack=0.0):
    """Within four Monte Carlo errors, and `slack` sds more for a method that is approximate."""
    found = fit.table.loc[name]
    assert fit.converged, fit.warnings
    assert abs(found["mean"] - mean) < (4 / math.sqrt(found["ess_bulk"]) + slack) * sd, (found, mean)
    assert abs(found["sd"] / sd - 1) < 4 / math.sqrt(2 * found["ess_bulk"]) + slack, (found, sd)
