"""The comparisons must notice a small difference, and must not take noise for one."""

from dataclasses import dataclass

import numpy as np
import reference
from generated.compare import Comparison
from generated.constructs import constructs
from generated.models import Case
from generated.statistics import CONFIRMED, gap, scores


def sir(recovery):
    return {
        "states": ["S", "I", "R"],
        "population": {"size": 4},
        "initial": {"I": {"count": 2}},
        "transitions": {"S -> I": {"rate": "share(I)"}, "I -> R": {"probability": recovery}},
        "data": {"file": {"day": [0, 2, 4], "seen": [1, 2, 2]}, "time": "day"},
        "observations": {"seen": "binomial(count(I), 0.7)"},
    }


@dataclass(frozen=True)
class Misread(Case):
    def reference(self, *, at_values=False):
        return reference.Model(sir(0.33))


def test_a_probability_that_is_a_tenth_out_is_noticed_in_simulations_and_by_every_filter():
    comparison = Comparison(Misread(sir(0.3), 4, {}))
    found = "\n".join(comparison.disagreements)
    assert "by cohorts, and" in found
    assert "by agents, and" in found
    filters = [name.split(": ")[1].split(" against")[0] for name in comparison.made if "enumeration" in name]
    assert len(filters) >= 13
    assert all(f"from {name}, and" in found for name in filters)


def test_a_refusal_is_a_disagreement():
    assert Comparison(Misread(sir("typo"), 4, {})).disagreements[0].startswith("refused")


def test_scores_see_a_change_of_spread_or_of_dependence_but_not_heavy_tails():
    rng = np.random.default_rng(1)
    normal = rng.normal(size=(3, 5000, 4))
    assert np.abs(scores(normal[0], 1.2 * normal[1])).max() > CONFIRMED
    assert np.abs(scores(normal[0], (normal[1] + normal[2][:, :1]) / np.sqrt(2))).max() > CONFIRMED
    assert np.abs(scores(*rng.pareto(0.5, (2, 5000, 4)))).max() < CONFIRMED


def test_estimates_that_all_collapse_or_are_not_numbers_disagree_with_a_finite_likelihood():
    assert gap(np.full(9, -np.inf), [-3.0], 0) > CONFIRMED
    assert gap(np.full(9, np.nan), [-3.0], 0) > CONFIRMED
    assert gap(np.full(9, -np.inf), [-np.inf], 0) == 0


def test_constructs_are_read_from_the_keys():
    assert constructs(sir("0.1 * t")) == {
        "[population] size", "a start set by the data", "initial count", "share()", "count()", "operator Mult",
        "probability uses t", "observation binomial",
    }  # fmt: skip
