"""A small model whose posterior is worked out on a grid."""

from functools import cache

import numpy as np
from scipy import stats

import headcount as hc

AXIS = (np.arange(80) + 0.5) / 80
SIZE, REPORTS = 20, {0: 1, 1: 2, 2: 4, 4: 7, 5: 9, 7: 8, 8: 10}
LAST = max(REPORTS)


def small_sis(**changes):
    keys = {
        "states": ["S", "I"], "population": {"size": SIZE}, "initial": {"I": {"count": 2}},
        "transitions": {"S -> I": {"probability": "beta * share(I)"}, "I -> S": {"probability": 0.15}},
        "parameters": {"beta": "beta(2, 2)", "rho": "beta(6, 3)"},
        "derived": {"R0": "beta / 0.15"}, "observations": {"y": "binomial(count(I), rho)"},
        "data": {"file": {"day": list(REPORTS), "y": list(REPORTS.values())}, "time": "day"},
    }  # fmt: skip
    return hc.Model(**keys | changes)


def forward_backward(beta, rho, last=LAST):
    """For each rho: the likelihood, and the mean number infected at step 3 given all the reports."""
    counts = np.arange(SIZE + 1)
    move = np.array(
        [
            np.convolve(
                stats.binom.pmf(counts[: i + 1], i, 0.85),
                stats.binom.pmf(counts[: SIZE - i + 1], SIZE - i, beta * i / SIZE),
            )
            for i in counts
        ]
    )
    beliefs = np.tile(counts == 2, (2, len(rho), 1)).astype(float)
    for step in range(last + 1):
        beliefs = beliefs @ move if step else beliefs
        beliefs *= stats.binom.pmf(REPORTS[step], counts, rho[:, None]) if step in REPORTS else 1
        beliefs[1] *= counts if step == 3 else 1
    likelihood, weighted = beliefs.sum(axis=-1)
    return likelihood, weighted / likelihood


@cache
def surface(last=LAST):
    """[beta, rho]: the likelihood of the reports up to `last`, and the mean number infected at step 3."""
    return np.array([forward_backward(beta, AXIS, last) for beta in AXIS]).transpose(1, 0, 2)


def grid(rho_prior=None, last=LAST):
    """The posterior's weights, each quantity's values, and the log evidence."""
    rho_density = (rho_prior or stats.beta(6, 3)).pdf(AXIS)
    weights = surface(last)[0] * stats.beta.pdf(AXIS, 2, 2)[:, None] * rho_density
    quantities = {"beta": AXIS[:, None], "rho": AXIS[None], "R0": AXIS[:, None] / 0.15}
    return weights / weights.sum(), quantities, np.log(weights.mean())
