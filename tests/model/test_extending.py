"""The steps that docs/architecture.md gives for adding a term or a distribution."""

import numpy as np
import pytest
from support import Z

import headcount as hc
from headcount.model import litters, outline, scope
from headcount.model.formulas.families import Family
from headcount.model.totals import RUNNING_TOTALS, RunningTotal


@pytest.mark.parametrize("name", ["exact", "guided"])
def test_one_row_adds_a_running_total(name, monkeypatch):
    """Leaving I is entering R here, so the two must agree, over intervals of two steps and from the default start."""
    monkeypatch.setitem(RUNNING_TOTALS, "left", RunningTotal(lambda change: np.maximum(-change, 0), True, "exits"))
    # These are lists of names that are made on import.
    for module, names in ((scope, "TALLIES"), (scope, "FUNCTIONS"), (outline, "TALLIES")):
        monkeypatch.setattr(module, names, (*getattr(module, names), "left"))

    def loglik(term, name):
        model = hc.Model(
            states=["S", "I", "R"],
            population={"size": 8},
            initial={"I": {"count": 2}},
            transitions={"S -> I": {"rate": f"share(I) / (1 + {term})"}, "I -> R": {"rate": 0.3}},
            observations={"y": f"binomial({term}, 0.7)"},
            data={"file": {"day": [2, 4, 6], "y": [1, 2, 1]}, "time": "day"},
        )
        return hc.loglik(model, filter=name, repeats=100, seed=1)

    found, exact = loglik("left(I)", name), loglik("entered(R)", "exact").loglik
    assert abs(found.loglik - exact) <= Z * found.standard_error + 1e-9


def test_a_family_that_cannot_be_drawn_is_refused():
    with pytest.raises(TypeError, match="needs `draw`"):
        Family(("mean",), "mean > 0", "the mean must be above 0", log_density="0", mean="mean")


def test_offspring_of_a_family_with_no_largest_value_and_no_sum(monkeypatch):
    monkeypatch.delitem(litters._DISPERSIONS, "poisson")
    with pytest.raises(hc.InputError, match=r"sums of poisson\(\) cannot be drawn"):
        hc.Model(states=["A"], initial={"A": {"count": 1}}, offspring={"A -> A": {"number": "poisson(2)"}})
