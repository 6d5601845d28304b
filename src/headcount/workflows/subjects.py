"""The kinds of thing that can be fitted: a model of counts, one of capture histories, or a user's own simulator."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from headcount.engine.executor import Executor
from headcount.engine.progress import Progress
from headcount.inference.sampler import Posterior, Problem, Settings
from headcount.model import open_model

# By the model's `kind`: the module in this package, and its class.
_SUBJECTS = {"counts": "Counts", "histories": "Histories", "simulator": "OwnSimulator"}


@dataclass(frozen=True)
class Hidden:
    """Groups of posterior.nc, states.csv, agents.csv, and what there is to say about them."""

    groups: dict[str, xr.Dataset]
    states: pd.DataFrame
    agents: pd.DataFrame
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Subject(Problem, Protocol):
    """Its model has `kind`, `name`, `title`, `notes`, `parameters` and `quantities`, as a `Model` does."""

    @property
    def best_method(self) -> str:
        """What `auto` means."""

    def identity(self) -> dict[str, Any]:
        """Each part of the model and data that affects the draws, by the name that a message would give it."""

    def simulated(self, values: np.ndarray, seed: int) -> Any:
        """Its model, with data simulated at these values in place of its own."""

    def hidden(self, posterior: Posterior, settings: Settings, executor: Executor, progress: Progress) -> Hidden: ...


def open_subject(model: Any, **changes: Any) -> Any:
    """A model, or a user's own simulator, with its `data`, `where` or `set` replaced."""
    return model.changed(**changes) if getattr(model, "kind", None) == "simulator" else open_model(model, **changes)


def subject_of(model: Any) -> Subject:
    return getattr(import_module(f"headcount.workflows.fit_{model.kind}"), _SUBJECTS[model.kind])(model)
