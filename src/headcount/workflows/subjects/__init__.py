"""The kinds of thing that can be fitted: a model of counts, one of capture histories, or a user's own simulator."""

from __future__ import annotations

import os
from typing import Any

from headcount.model import open_model
from headcount.model.fittable import Fittable
from headcount.model.simulator import Simulator
from headcount.workflows.kinds import serving
from headcount.workflows.subjects.base import Subject


def open_subject(model: Fittable | str | os.PathLike[str], **changes: Any) -> Fittable:
    """A model, or a user's own simulator, with its `data`, `where` or `set` replaced."""
    return model.changed(**changes) if isinstance(model, Simulator) else open_model(model, **changes)


def subject_of(model: Fittable) -> Subject:
    return serving(model, "subjects")(model)
