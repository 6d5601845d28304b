"""Fields that were stored under other names are found. test_format.py resumes the same checkpoints."""

import pkgutil
import typing
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import headcount.inference
from headcount.inference.methods import sampler_for
from headcount.results.storage.migration import MOVED, current_fields
from headcount.results.storage.snapshots import Snapshot, pack, read_snapshot


@cache
def dataclasses():
    """Those that the methods and a track's checkpoint define or import."""
    modules = [module.name for module in pkgutil.walk_packages(headcount.inference.__path__, "headcount.inference.")]
    found = (
        item
        for name in (*modules, "headcount.results.storage.checkpoint")
        for item in vars(import_module(name)).values()
    )
    return {item for item in found if isinstance(item, type) and is_dataclass(item)}


def encoded(path, value):
    name, _, rest = path.partition(".")
    return {"items": [(name, encoded(rest, value) if rest else value)]}


def field_at(node, path):
    for name in path.split("."):
        node = dict(node["items"])[name]
    return node


@pytest.mark.parametrize(("name", "old"), [(name, old) for name, moves in MOVED.items() for old in moves])
def test_each_row_leads_from_a_name_that_is_free_to_a_field(name, old):
    (kind,) = (kind for kind in dataclasses() if kind.__name__ == name)
    new, value = MOVED[name][old], encoded("marker", 7)
    assert field_at({"items": current_fields(kind, encoded(old, value))}, f"{new}.marker") == 7
    users = [other for other in dataclasses() if issubclass(other, kind)]
    assert old.partition(".")[0] not in {field.name for user in users for field in fields(user)}
    outer, _, inner = new.partition(".")
    hints = next(hints for hints in map(typing.get_type_hints, users) if outer in hints)
    assert not inner or inner in typing.get_type_hints(hints[outer])


@pytest.mark.parametrize(
    ("folder", "old", "new"),
    [
        ("format_2/stopped/pmmh", "moves.choice.particles", "choice.particles"),
        ("format_2/stopped/pmmh", "population.broad.roots", "tempered.defensive.cholesky"),
        ("format_1/stopped/recursive", "first.trace.loglik", "first.trace.draws.loglik"),
        ("format_1/stopped/smc", "choice.particles", "tuned.particles"),
        ("format_2/stopped/mle", "top.summit.curvature", "best.optimum.information"),
        ("format_2/stopped/mle", "footing.base.width", "profile_start.centre.root"),
        ("format_2/stopped/abc", "pool.log_cover", "pool.log_mixture"),
    ],
)
def test_a_stored_value_is_read_under_its_new_name_and_stored_again(folder, old, new):
    snapshot, kind = read_snapshot(Path(__file__).parent / folder), sampler_for(Path(folder).name).state_type
    state = snapshot.state(kind)
    expected = Snapshot(snapshot.header, field_at(snapshot.tree, old), snapshot.arrays).state(object)
    assert np.array_equal(attrgetter(new)(state), expected)
    assert np.array_equal(attrgetter(new)(pack(state).unpack(kind)), expected)
