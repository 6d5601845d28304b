"""A quick, seeded share of benchmarks/outbreaks.py."""

import numpy as np
import pytest
from outbreaks import is_off, judge, outbreak


@pytest.mark.parametrize("number", [5, 9, 10, 12])
def test_auto_agrees_with_the_exact_recursion_and_outlasts_the_bootstrap_filter(number):
    assert judge(outbreak(number), "wrong", compared=()).faults == []


def test_a_biased_or_collapsed_filter_is_noticed():
    unbiased = np.random.default_rng(1).normal(-10 - 0.2**2 / 2, 0.2, 40)
    assert not is_off(unbiased, -10)
    assert is_off(unbiased - 0.3, -10)
    assert is_off(np.full(40, -np.inf), -10)
