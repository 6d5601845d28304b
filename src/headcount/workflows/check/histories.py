"""How capture histories were understood."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.model import Model
from headcount.model.kinds.histories import histories_of
from headcount.phrases import list_some
from headcount.process.cohorts import describe_rows
from headcount.workflows.check.description import Description, Lines

MOST_LISTED = 24


class HistoriesDescription(Description):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        captures, group = histories_of(model).captures, model.contacts.group
        columns, sizes = list(model.contacts.columns), np.bincount(group, captures.counts)
        counts = {"marked": captures.by_step(captures.first), "recaptured": captures.recaptured}
        self.summary: dict[str, Any] = {
            "occasions": captures.occasions,
            "distinct": len(np.unique(captures.codes, axis=0)),
            "lost": int(captures.counts[captures.lost].sum()),
            "sample_size": captures.sample_size,
            "groups": {describe_rows(model, columns, group == label): int(size) for label, size in enumerate(sizes)},
            **{name: values.astype(np.int64).tolist() for name, values in counts.items()},
        }

    def agents(self) -> Lines:
        model, groups = self.model, [f"{size:,} with {label}" for label, size in self.summary["groups"].items()]
        marked = f"{model.population.size:,} marked" + (f": {_some(groups)}" if model.contacts.columns else "")
        return [("States", ", ".join(model.states)), ("Individuals", marked)]

    def data(self) -> Lines:
        summary, file = self.summary, self.model.population.table.name
        texts = [
            f"{file}: {summary['distinct']:,} distinct histories over {summary['occasions']:,} occasions",
            f"first captures: {_some(summary['marked'])}",
            f"recaptures: {_some(summary['recaptured'])}",
            f"{summary['sample_size']:,} releases before the last occasion, and {summary['lost']:,} losses on capture",
        ]
        return [("Data", text) for text in texts]

    def details(self) -> dict[str, Any]:
        return {"histories": self.summary}

    def setting(self) -> list[str]:
        return [
            f"We modelled {self.model.population.size:,} marked individuals over {self.summary['occasions']:,} "
            f"occasions, each in one of the states {', '.join(self.model.states)}, with one step between occasions. "
            "The likelihood was conditioned on each one's first capture."
        ]


def _some(items: list[Any]) -> str:
    texts = list(map(str, items))
    return ", ".join(texts) if len(texts) <= MOST_LISTED else list_some(texts[:MOST_LISTED], len(texts))
