"""The built-in example of exact reports, against a plain recursion over the number of susceptibles."""

import numpy as np
import pytest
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


@pytest.mark.parametrize(("name", "most_variance"), [("auto", 0.05), ("guided", 0.05), ("adapted", 0.2)])
def test_each_matching_filter_gives_the_exact_likelihood(name, most_variance):
    model = hc.Model(MODEL, set={"beta": BETA, "removal": REMOVAL})
    removals = model.reports.columns["removals"]
    assert removals.sum() == 30 and not model.notes
    result = hc.loglik(model, filter=name, particles=500, repeats=30, seed=1, workers=1)
    assert_unbiased(result, recursion(removals), precision=0.1)
    assert result.variance < most_variance
