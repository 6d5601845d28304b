"""A model's rules and priors in words, with its formulas as they were written."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from headcount.model.parsed import ParsedModel
from headcount.model.schema import as_list, split_arrow


def rule_rows(model: ParsedModel) -> list[list[str]]:
    """Each arrow, and how it is taken."""
    rows = [[_arrow(arrow), _taken(entry, model)] for arrow, entry in model.spec.transitions.items()]
    return rows + [
        [_arrow(arrow), f"with probability {entry.probability} in each step, making {entry.number} new"]
        for arrow, entry in model.spec.offspring.items()
    ]


def _arrow(written: str) -> str:
    return " \u2192 ".join(split_arrow(written))


def _taken(entry: Any, model: ParsedModel) -> str:
    if entry.probability is not None:
        return f"with probability {entry.probability} in each step"
    if entry.rate is not None:
        return f"at the rate {entry.rate} per {'day' if model.clock.dated else 'unit of time'}"
    return f"after {entry.after} steps" + ("" if entry.chance is None else f", with chance {entry.chance}")


def parameter_rows(model: ParsedModel) -> list[list[str]]:
    """Each parameter, and its prior or value. Levels that share one are listed once."""
    rows, fixed = [], model.parameters.fixed
    for name, entry in model.spec.parameters.items():
        levels = [level for level in model.parameters.names if level.partition("[")[0] == name]
        by = " and ".join(as_list(entry.by))
        if any(level not in fixed for level in levels):
            rows.append([name, f"{entry.prior}" + (f", with one value for each {by}" if by else "")])
        rows += [[level, f"fixed at {fixed[level]:.10g}"] for level in levels if level in fixed]
    return rows


def html_table(rows: Iterable[Sequence[Any]]) -> str:
    cell = '<td style="text-align: left">{}</td>'
    lines = ("".join(cell.format(escape(str(text))) for text in row) for row in rows)
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def model_html(model: ParsedModel) -> str:
    """For a notebook."""
    spec, steps = model.spec, model.reports.steps
    agents = "No fixed population" if model.unbounded else f"{model.population.size:,} agents"
    rows = [
        ["States", ", ".join(model.states)],
        *rule_rows(model),
        *parameter_rows(model),
        *([name, f"starts at {entry.initial}, then {entry.next}"] for name, entry in spec.drifting.items()),
        *([name, f"= {source}"] for name, source in spec.derived.items()),
        *([name, f"~ {source}"] for name, source in spec.observations.items()),
    ]
    if len(steps):
        rows.append(["Data", f"{len(steps):,} rows, {model.clock.label(steps[0])} to {model.clock.label(steps[-1])}"])
    return f"<p><strong>{escape(model.title)}</strong><br>{agents}</p>{html_table(rows)}"
