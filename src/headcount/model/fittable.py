"""What a model file and a user's own simulator have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from operator import attrgetter
from pathlib import Path

import numpy as np

from headcount.errors import InputError
from headcount.model.clock import Clock
from headcount.model.data.reports import Reports
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Expr, Parameter, leaf_kinds
from headcount.model.kinds.base import DataKind
from headcount.model.parameters import Parameters
from headcount.model.rules import Observation
from headcount.model.schema import ModelFile


class Fittable(ABC):
    """Priors, observations and data: all that a method of inference may take for granted."""

    spec: ModelFile
    title: str
    notes: list[str]
    parameters: Parameters
    derived: dict[str, Expr]
    observations: list[Observation]
    reports: Reports
    clock: Clock
    data: DataKind
    # Where its paths start from, and each file that it read, as that was then.
    folder: Path
    files: dict[Path, bytes]
    # Whether its runs hold the interpreter's lock, so that threads would not help.
    needs_processes = False

    @property
    def kind(self) -> str:
        """One of counts, histories and simulator."""
        return self.data.name

    # The first release gave these two as attributes. Nothing here reads them, since `data` serves every kind.
    captures = property(lambda self: getattr(self.data, "captures", None))
    codes = property(attrgetter("data.code_count"))

    def require(self, use: str) -> None:
        """Raise if its kind of data has a refusal for that use."""
        if use in self.data.refusals:
            raise InputError(f"{self.name}: {self.data.refusals[use]}")

    @property
    @abstractmethod
    def name(self) -> str:
        """What messages call it."""

    @property
    @abstractmethod
    def by_step(self) -> dict[str, Expr]:
        """The quantities that have a value at each step."""

    def quantities(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters and what is derived from parameters alone, for any array of values."""
        lookup = self.parameters.lookup(values)
        exprs: dict[str, Expr] = {name: Parameter(name) for name in self.parameters.free}
        exprs |= {name: expr for name, expr in self.derived.items() if leaf_kinds(expr) <= {Parameter}}
        return {name: np.broadcast_to(evaluate(expr, lookup), values.shape[:-1]) for name, expr in exprs.items()}
