"""The built-in example of exact reports, against a plain recursion over the number of susceptibles."""

import numpy as np
from scipy import stats
from support import EXAMPLES, assert_unbiased

import headcount as hc

MODEL, BETA, REMOVAL = EXAMPLES / "abakaliki" / "model.toml", 0.00085, 0.09


def recursion(removals):
    """With every removal known, the number infected so far gives the whole state."""
    infected, removed = np.arange(121), 0
    chance = (infected == 1).astype(float)
    for today in removals.astype(int):
        ill = np.maximum(infected - removed, 0)
        chance *= stats.binom.pmf(today, ill, -np.expm1(-REMOVAL))
        new = infected - infected[:, None]
        chance = chance @ stats.binom.pmf(new, 120 - infected[:, None], -np.expm1(-BETA * ill[:, None]))
        removed += today
    return np.log(chance[removed])


def test_the_default_filter_gives_the_exact_likelihood():
    model = hc.Model(MODEL, set={"beta": BETA, "removal": REMOVAL})
    removals = model.reports.columns["removals"]
    assert removals.sum() == 30 and not model.notes
    result = hc.loglik(model, particles=500, repeats=30, seed=1, workers=1)
    assert_unbiased(result, recursion(removals), precision=0.1)
