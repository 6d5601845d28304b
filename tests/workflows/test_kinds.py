"""Every kind of data is served in every layer."""

import inspect
from importlib import import_module
from types import SimpleNamespace

import pytest

import headcount as hc
from headcount.model.kinds.base import DataKind, FileData
from headcount.model.simulator import SimulatorData
from headcount.workflows.check.description import Description
from headcount.workflows.kinds import KINDS, serving
from headcount.workflows.simulate.base import ForwardRuns
from headcount.workflows.subjects.base import Subject


def named_kinds(base=DataKind):
    return [kind for child in base.__subclasses__() for kind in (child, *named_kinds(child)) if "name" in vars(kind)]


def test_the_workflows_know_the_same_kinds_as_the_models():
    assert SimulatorData in named_kinds()
    assert sorted(KINDS) == sorted(kind.name for kind in named_kinds())


@pytest.mark.parametrize("kind", named_kinds())
def test_a_kind_has_a_whole_class_for_each_workflow_and_a_report(kind):
    interfaces = {"check": Description, "subjects": Subject}
    if issubclass(kind, FileData):
        interfaces["simulate"] = ForwardRuns
    for package, interface in interfaces.items():
        found = serving(SimpleNamespace(kind=kind.name), package)
        assert issubclass(found, interface)
        assert not inspect.isabstract(found)
    assert callable(import_module(f"headcount.report.sections.{kind.name}").sections)


def test_a_model_keeps_the_attributes_that_were_released(tmp_path):
    marked, counted = (
        hc.Model(hc.example(name, tmp_path / name) / "model.toml") for name in ("capture-recapture", "school-flu")
    )
    assert (marked.captures.sample_size, marked.codes, counted.captures) == (marked.data.sample_size, 2, None)
