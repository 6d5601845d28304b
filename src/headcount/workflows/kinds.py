"""What serves each kind of data in each workflow. A class is imported when asked for, since it brings libraries."""

from __future__ import annotations

from importlib import import_module
from typing import Any, Literal

from headcount.model.fittable import Fittable

# For each package, the class in its module of the kind's name: a `Description`, a `ForwardRuns` and a `Subject`.
KINDS = {
    "counts": {"check": "CountsDescription", "simulate": "PopulationRuns", "subjects": "Counts"},
    "histories": {"check": "HistoriesDescription", "simulate": "CaptureStudy", "subjects": "Histories"},
    "simulator": {"check": "SimulatorDescription", "subjects": "OwnSimulator"},
}


def serving(model: Fittable, package: Literal["check", "simulate", "subjects"]) -> Any:
    return getattr(import_module(f"headcount.workflows.{package}.{model.kind}"), KINDS[model.kind][package])
