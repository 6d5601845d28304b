"""The result of `check`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.model import Model
from headcount.model.wording import html_table
from headcount.process.cohorts import find_cohorts
from headcount.results.storage.summary import plain
from headcount.workflows.check import describe_model
from headcount.workflows.check.counts import memory_needed
from headcount.workflows.check.reports import summarise_reports


@dataclass(frozen=True, repr=False)
class Check:
    model: Model
    notes: list[str]

    @property
    def agents(self) -> int | None:
        """None where the population is unbounded."""
        return None if self.model.unbounded else self.model.population.size

    @property
    def data(self) -> dict[str, list[Any]]:
        """`time`, and each observation with None where it is missing. One entry for each row kept."""
        reports = self.model.reports
        columns = {item.name: reports.columns.get(item.name, np.empty(0)) for item in self.model.observations}
        values = {
            name: [int(x) if x.is_integer() else plain(x) for x in column.tolist()] for name, column in columns.items()
        }
        return {"time": self.model.clock.labels(reports.steps), **values}

    @property
    def memory(self) -> dict[str, int]:
        """About how many bytes one simulated run takes, and one worker's bootstrap filter of 1,000 particles."""
        return memory_needed(self.model)

    def to_dict(self) -> dict[str, Any]:
        model = self.model
        return {
            "title": model.title,
            "states": list(model.states),
            "agents": self.agents,
            "cohorts": len(find_cohorts(model)),
            "start": model.clock.labels([0])[0],
            "step": model.clock.step,
            "steps": model.reports.last_step,
            "parameters": list(model.parameters.free),
            "fixed": dict(model.parameters.fixed),
            **describe_model(model).details(),
            "reports": {item.name: summarise_reports(model, item.name) for item in model.observations},
            "notes": self.notes,
            "data": self.data,
        }

    def _repr_html_(self) -> str:
        notes = [("Note", note) for note in self.notes]
        return html_table([("Title", self.model.title), *describe_model(self.model).lines(), *notes])

    def __repr__(self) -> str:
        described = describe_model(self.model)
        lines = [f"{label + ':':<13} {text}" for label, text in described.lines() + described.costs()]
        return "\n".join([self.model.title, *lines, *(f"Note: {note}" for note in self.notes)])
