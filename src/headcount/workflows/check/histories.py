"""How capture histories were understood."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.model import Model
from headcount.phrases import list_some
from headcount.process.cohorts import describe_rows

MOST_LISTED = 24


def summarise_histories(model: Model) -> dict[str, Any]:
    """The lists have one entry for each occasion."""
    captures, group = model.captures, model.contacts.group
    assert captures is not None
    columns, sizes = list(model.contacts.columns), np.bincount(group, captures.counts)
    counts = {"marked": captures.by_step(captures.first), "recaptured": captures.recaptured}
    return {
        "occasions": captures.occasions,
        "distinct": len(np.unique(captures.codes, axis=0)),
        "lost": int(captures.counts[captures.lost].sum()),
        "sample_size": captures.sample_size,
        "groups": {describe_rows(model, columns, group == label): int(size) for label, size in enumerate(sizes)},
        **{name: values.astype(np.int64).tolist() for name, values in counts.items()},
    }


def describe_histories(model: Model, lines: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """The lines that describe any model, with marked individuals in place of a population."""
    summary, table = summarise_histories(model), model.population.table
    assert table is not None
    groups = [f"{size:,} with {label}" for label, size in summary["groups"].items()] if model.contacts.columns else []
    individuals = f"{model.population.size:,} marked" + (f": {_some(groups)}" if groups else "")
    data = [
        f"{table.name}: {summary['distinct']:,} distinct histories over {summary['occasions']:,} occasions",
        f"first captures: {_some(summary['marked'])}",
        f"recaptures: {_some(summary['recaptured'])}",
        f"{summary['sample_size']:,} releases before the last occasion, and {summary['lost']:,} losses on capture",
    ]
    kept = [("Individuals", individuals) if label == "Agents" else (label, text) for label, text in lines]
    return [line for line in kept if line[0] != "Contacts"] + [("Data", text) for text in data]


def _some(items: list[Any]) -> str:
    texts = list(map(str, items))
    return ", ".join(texts) if len(texts) <= MOST_LISTED else list_some(texts[:MOST_LISTED], len(texts))
