"""A model and its data, in labelled lines."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from headcount.model.fittable import Fittable

Lines = list[tuple[str, str]]


class Description(ABC):
    """What `check` and the reports ask of a kind of data."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def lines(self) -> Lines:
        """In the user's own words where there are any."""
        clock = self.model.clock
        time = "Time", f"step 0 is {clock.label(0)}, and each step is {clock.span(1)}"
        return [*self.agents(), time, *_rules(self.model), *_definitions(self.model), *self.data()]

    @abstractmethod
    def agents(self) -> Lines: ...

    def data(self) -> Lines:
        steps, label = self.model.reports.steps, self.model.clock.label
        return [("Data", f"{len(steps):,} rows, from {label(steps[0])} to {label(steps[-1])}")]

    def costs(self) -> Lines:
        """What `check` adds about running it."""
        return []

    def details(self) -> dict[str, Any]:
        """Its own entries in what `check --json` prints."""
        return {}

    def setting(self) -> list[str]:
        """The sentences that open the Methods of a model file's report."""
        return []


def _rules(model: Fittable) -> Lines:
    spec = model.spec
    lines = [] if spec.contacts.present is None else [("Present", str(spec.contacts.present))]
    labels = {"initial": "Initial", "transitions": "Transition", "offspring": "Offspring", "drifting": "Drifting"}
    for section, label in labels.items():
        for name, entry in getattr(spec, section).items():
            keys = ", ".join(f"{key} {value}" for key, value in entry if value is not None)
            lines.append((label, f"{name}: {keys}"))
    return lines


def _definitions(model: Fittable) -> Lines:
    spec, lines = model.spec, []
    for name in model.parameters.names:
        fixed, prior = model.parameters.fixed.get(name), spec.parameters[name.partition("[")[0]].prior
        lines.append(("Parameter", f"{name} ~ {prior}" if fixed is None else f"{name} = {fixed:.10g}"))
    lines += [("Derived", f"{name} = {source}") for name, source in spec.derived.items()]
    return lines + [("Observation", f"{name} ~ {source}") for name, source in spec.observations.items()]
