"""The one resampler."""

import numpy as np
import pytest
from scipy import stats
from support import Z

from headcount.likelihood.particle.resampling import resample

WEIGHTS = np.array([0, 3.0, 0.2, 0, 0, 1.1, 5.7, 0])


@pytest.mark.parametrize("size", [1, 5, 8, 23])
@pytest.mark.parametrize("independent", [False, True])
def test_each_parent_has_its_share_of_the_children(size, independent):
    rng, share = np.random.default_rng(size), WEIGHTS / WEIGHTS.sum()
    parents = np.array([resample(WEIGHTS, size, rng, independent=independent) for _ in range(4000)])
    children = np.array([np.bincount(row, minlength=8) for row in parents])
    assert (np.diff(parents) >= 0).all()
    assert (abs(children.mean(axis=0) - size * share) <= Z * np.sqrt(size * share * (1 - share) / 4000)).all()
    if not independent:
        assert (abs(children - size * share) < 1).all()


def test_independent_draws_are_multinomial():
    rng = np.random.default_rng(1)
    drawn = [
        tuple(np.bincount(resample(np.array([2, 3, 5]), 3, rng, independent=True), minlength=3)) for _ in range(6000)
    ]
    outcomes, counts = np.unique(drawn, axis=0, return_counts=True)
    assert stats.chisquare(counts, 6000 * stats.multinomial.pmf(outcomes, 3, [0.2, 0.3, 0.5])).pvalue > 1e-4


def test_with_no_randomness_the_points_are_in_the_middle_of_their_strata():
    assert resample(WEIGHTS, 4, None).tolist() == [1, 5, 6, 6]


@pytest.mark.parametrize("weight", [0.0, np.nan, np.inf])
def test_weights_that_say_nothing_are_refused(weight):
    with pytest.raises(ValueError, match="cannot be resampled"):
        resample(np.full(3, weight), 3, None)
