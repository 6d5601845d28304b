"""The kinds of thing that can be fitted: a model of counts, one of capture histories, or a user's own simulator."""

from __future__ import annotations

import os
from typing import Any

from headcount.model import Model, open_model
from headcount.model.fittable import Fittable
from headcount.model.simulator import Simulator
from headcount.workflows.subjects.base import Subject


def open_subject(model: Fittable | str | os.PathLike[str], **changes: Any) -> Fittable:
    """A model, or a user's own simulator, with its `data`, `where` or `set` replaced."""
    return model.changed(**changes) if isinstance(model, Simulator) else open_model(model, **changes)


def subject_of(model: Fittable) -> Subject:
    """Only the one that is needed is imported, since each brings libraries of its own."""
    if isinstance(model, Simulator):
        from headcount.workflows.subjects.simulator import OwnSimulator

        return OwnSimulator(model)
    assert isinstance(model, Model)
    if model.captures is not None:
        from headcount.workflows.subjects.histories import Histories

        return Histories(model)
    from headcount.workflows.subjects.counts import Counts

    return Counts(model)
