"""The cohort filters against the exact recursion."""

import pytest
from cases import CASES, solved
from support import assert_unbiased

import headcount as hc


@pytest.mark.parametrize("name", ["bootstrap", "adapted", "guided"])
@pytest.mark.parametrize("particles", [5, 60])
@pytest.mark.parametrize("case", CASES)
def test_the_mean_estimate_is_the_exact_likelihood(case, name, particles):
    model, (exact, _) = solved(case)
    result = hc.loglik(model, filter=name, particles=particles, repeats=150_000 // particles, seed=1)
    assert_unbiased(result, exact)
