"""The result of `check`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.engine.memory import footprint
from headcount.model import Model
from headcount.model.wording import html_table
from headcount.process.cohorts import find_cohorts
from headcount.results.storage.summary import plain
from headcount.tables.limits import describe_bytes
from headcount.workflows.check.description import describe_model, summarise_reports
from headcount.workflows.check.histories import summarise_histories
from headcount.workflows.simulate.batches import DEFAULT_STEPS

USUAL_PARTICLES = 1000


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
        """About how many bytes one simulated run takes, and one worker's bootstrap filter of `USUAL_PARTICLES`."""
        needs, steps = footprint(self.model), self.model.reports.last_step or DEFAULT_STEPS
        return {"simulation": needs.simulating(steps, 1), "filter": needs.filtering(USUAL_PARTICLES)}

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
            **({"memory": self.memory} if model.captures is None else {"histories": summarise_histories(model)}),
            "reports": {item.name: summarise_reports(model, item.name) for item in model.observations},
            "notes": self.notes,
            "data": self.data,
        }

    def _repr_html_(self) -> str:
        notes = [("Note", note) for note in self.notes]
        return html_table([("Title", self.model.title), *describe_model(self.model), *notes])

    def __repr__(self) -> str:
        described = describe_model(self.model)
        if self.model.captures is None:
            run, filtering = map(describe_bytes, self.memory.values())
            memory = f"about {run} for a simulated run, and {filtering} for {USUAL_PARTICLES:,} bootstrap particles"
            described.append(("Memory", memory))
        lines = [f"{label + ':':<13} {text}" for label, text in described]
        return "\n".join([self.model.title, *lines, *(f"Note: {note}" for note in self.notes)])
