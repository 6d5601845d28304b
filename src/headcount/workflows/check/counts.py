"""How a model of counts was understood."""

from __future__ import annotations

from typing import Any

from headcount.engine.memory import footprint
from headcount.model import Model
from headcount.process.cohorts import find_cohorts
from headcount.tables.limits import describe_bytes
from headcount.workflows.check.description import Description, Lines
from headcount.workflows.check.reports import describe_reports
from headcount.workflows.simulate.base import usual_steps

USUAL_PARTICLES = 1000


def memory_needed(model: Model) -> dict[str, int]:
    needs = footprint(model)
    return {"simulation": needs.simulating(usual_steps(model), 1), "filter": needs.filtering(USUAL_PARTICLES)}


class CountsDescription(Description):
    model: Model

    def agents(self) -> Lines:
        model, cohorts = self.model, find_cohorts(self.model)
        kinds = ", all alike"
        if len(cohorts) > 1:
            kinds = f" in {len(cohorts):,} cohorts, by {', '.join(cohorts.columns or ['contacts'])}"
        return [
            ("States", ", ".join(model.states)),
            ("Agents", "no fixed population" if model.unbounded else f"{model.population.size:,}{kinds}"),
            ("Contacts", model.contacts.description),
        ]

    def data(self) -> Lines:
        if self.model.reports.source is None:
            return []
        return super().data() + [("Data", describe_reports(self.model, item.name)) for item in self.model.observations]

    def costs(self) -> Lines:
        run, filtering = map(describe_bytes, memory_needed(self.model).values())
        needs = f"about {run} for a simulated run, and {filtering} for {USUAL_PARTICLES:,} bootstrap particles"
        return [("Memory", needs)]

    def details(self) -> dict[str, Any]:
        return {"memory": memory_needed(self.model)}

    def setting(self) -> list[str]:
        model, clock = self.model, self.model.clock
        who = "an unbounded population of" if model.unbounded else f"{model.population.size:,}"
        placed = [
            f"each was in {state} with probability {entry.probability}"
            if entry.count is None
            else f"the number placed at random in {state} was {entry.count}"
            for state, entry in model.spec.initial.items()
        ]
        rest = [] if model.unbounded else [f"{'the rest' if placed else 'all'} were in {model.states[0]}"]
        present = model.spec.contacts.present
        return [
            f"We used a stochastic agent-based model of {who} individuals, each in one of the states "
            f"{', '.join(model.states)}, in steps of {clock.span(1)} from {clock.label(0)} to "
            f"{clock.label(model.reports.last_step)}.",
            f"Contacts were as follows: {model.contacts.description}.",
            "" if present is None else f"Each individual took part in a step with probability {present}.",
            f"At the start, {'; '.join([*placed, *rest])}.",
        ]
