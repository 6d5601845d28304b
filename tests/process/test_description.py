"""The process of a model, and where its lowering puts things."""

import numpy as np
import pytest

import headcount as hc
from headcount.engine.lowering import Lowering
from headcount.model.formulas.expressions import Tally
from headcount.process.cohorts import find_cohorts
from headcount.process.description import Process
from headcount.process.units import find_units


def process_of(infection="0.3 * share(I)", seen="count(I, town == 1)", **keys):
    """Three towns of two ages each."""
    rows = {"town": [1, 1, 2, 2, 3, 3], "old": [0, 1] * 3, "n": [10, 20, 30, 40, 50, 60]}
    settings = {
        "states": ["S", "I", "R"],
        "population": {"file": rows, "count": "n"},
        "contacts": {"within": "town"},
        "initial": {"I": {"probability": 0.1}},
        "transitions": {"S -> I": {"rate": infection}, "I -> R": {"rate": "0.2 + 0.1 * old"}},
        "observations": {"y": f"poisson(1 + {seen})"},
        "data": {"file": {"day": [2, 5], "y": [1, 1]}, "time": "day"},
        "time": {"start": 0},
    }
    return Process(find_cohorts(hc.Model(**settings | keys)), 5, observed=True)


WALK = {"drifting": {"b": {"initial": 0.3, "next": "lognormal(log(b), 0.1)"}}}


@pytest.mark.parametrize(
    ("keys", "units"),
    [
        ({}, [0, 0, 1, 1, 2, 2]),
        ({"seen": "entered(I, town != 2)"}, [0, 0, 1, 1, 0, 0]),
        ({"seen": "count(I, old == 1)"}, [0] * 6),
        ({"infection": "0.001 * count(I)"}, [0] * 6),
        ({"infection": "b * share(I)", **WALK}, [0] * 6),
        ({"infection": "0.1"}, [0, 0, 1, 2, 3, 4]),
    ],
)
def test_units(keys, units):
    assert find_units(process_of(**keys)).tolist() == units


def test_the_units_of_a_network_are_its_components():
    order = np.random.default_rng(1).permutation(60)
    pairs = [(order[at], order[at + 1]) for at in range(59) if at % 20 != 19]
    process = process_of(
        seen="0",
        population={"file": {"id": range(60), "old": [0] * 60}, "id": "id"},
        contacts={"edges": dict(zip(("from", "to"), np.transpose(pairs), strict=True))},
    )
    assert [len(set(chain)) for chain in find_units(process)[order].reshape(3, 20)] == [1, 1, 1]
    assert find_units(process).max() == 2


def test_blocks_are_packed_and_unpacked_by_name():
    process = process_of("b * share(I)", "entered(I) + ever(S)", **WALK)
    cells = Lowering(process).cells
    shapes = {name: block.shape for name, block in process.blank.items()}
    assert shapes == {"counts": (6, 3), "drift": (1,), "totals": (2,)}
    assert process.blank["totals"].tolist() == [0, 210]
    blocks = {name: np.random.default_rng(1).random((4, *shape)) for name, shape in shapes.items()}
    packed = cells.pack(blocks, (4,))
    for name, block in blocks.items():
        assert (cells.unpack(packed, name) == block).all()
        assert (packed[:, cells.places[name]] == block).all()


def test_a_term_adds_up_its_own_cells():
    process = process_of()
    lowering, counts = Lowering(process), np.arange(18.0).reshape(6, 3)
    state = lowering.cells.pack({"counts": counts})
    assert lowering.weights(process.reports[0].terms) @ state == counts[:2, 1].sum()
    assert lowering.weights([Tally("count", "S"), Tally("count", "R")]) @ state == counts[:, [0, 2]].sum()
