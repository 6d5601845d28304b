"""No modules import each other in a circle, even for types alone or inside a function."""

import graphlib

import grimp
import pytest

from headcount.workflows.kinds import KINDS


def test_there_is_no_circle_of_imports():
    graph = grimp.build_graph("headcount", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    imports["headcount.workflows.kinds"] |= {f"headcount.workflows.{at}.{kind}" for kind in KINDS for at in KINDS[kind]}
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
