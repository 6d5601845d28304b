"""Tables of hidden states: by group, and for each agent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from headcount.engine.paths import Paths
from headcount.model.evaluate import evaluate
from headcount.model.expressions import Covariate, Expr
from headcount.results.summaries import describe

AGENT_DRAWS, AGENT_ROWS_AT_ONCE = 1000, 2000
# Past this many rows, the agents' table keeps only every so many steps.
MAX_AGENT_ROWS = 1_000_000


def states_table(
    paths: Paths, counts: np.ndarray, groups: list[str], derived: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """From `counts[draw, step, group, state]`, and each derived quantity as [draw, step]."""
    model, steps = paths.cohorts.model, np.arange(paths.last_step + 1)
    series = {
        (group, state): counts[:, :, g, s] for g, group in enumerate(groups) for s, state in enumerate(model.states)
    }
    series |= {
        ("all", name if name not in model.states else f"{name} (derived)"): draws for name, draws in derived.items()
    }
    times = model.clock.labels(steps)
    parts = [
        pd.DataFrame({"time": times, "step": steps, "group": group, "name": name, **describe(draws)})
        for (group, name), draws in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


def agents_table(paths: Paths, notes: list[str]) -> pd.DataFrame:
    """For each row of the population, in the user's order: derived quantities, `ever(state)`, and each state."""
    paths = paths.take(slice(None, None, -(-len(paths.values) // AGENT_DRAWS)))
    cohorts, model = paths.cohorts, paths.cohorts.model
    rows, states = len(model.population.counts), model.states
    stride = -(-rows * len(states) * (paths.last_step + 1) // MAX_AGENT_ROWS)
    steps = np.arange(paths.last_step, -1, -stride)[::-1]
    if stride > 1:
        notes.append(f"To keep agents.csv small, it gives each agent's state only every {stride} steps.")

    derived = model.derived_by("agent")
    shares = paths.counts[:, steps] / np.maximum(cohorts.sizes, 1)[:, None]
    by_cohort = describe(
        np.concatenate([ever_in(paths), shares.transpose(0, 2, 3, 1).reshape(*shares.shape[::2], -1)], 2)
    )
    blocks = [_per_agent(paths, expr) for expr in derived.values()]
    blocks.append({figure: values[cohorts.of_row] for figure, values in by_cohort.items()})
    names = [*derived, *(f"ever({state})" for state in states), *np.repeat(states, len(steps))]
    times = [None] * (len(derived) + len(states)) + model.clock.labels(steps) * len(states)
    columns = {
        "id": np.repeat(model.population.ids, len(names)),
        "name": np.tile(names, rows),
        "time": np.tile(np.array(times, object), rows),
    }
    return pd.DataFrame(
        columns | {figure: np.hstack([block[figure] for block in blocks]).ravel() for figure in by_cohort}
    )


def _per_agent(paths: Paths, expr: Expr) -> dict[str, np.ndarray]:
    model, parts = paths.cohorts.model, []
    for first in range(0, len(model.population.counts), AGENT_ROWS_AT_ONCE):

        def lookup(leaf: Expr, rows: slice = slice(first, first + AGENT_ROWS_AT_ONCE)) -> Any:
            if isinstance(leaf, Covariate):
                return model.covariate(leaf)[None, rows]
            return model.parameters.lookup(paths.values[:, None])(leaf)

        values = evaluate(expr, lookup)
        parts.append(describe(np.broadcast_to(values, (len(paths.values), values.shape[1]))))
    return {figure: np.concatenate([part[figure] for part in parts])[:, None] for figure in parts[0]}


def ever_in(paths: Paths) -> np.ndarray:
    """[run, cohort, state]: the chance that one of a cohort's agents has been in the state by the last step.

    Given the flows, its agents are exchangeable, and each takes an edge with chance flow / agents at risk.
    """
    states = paths.cohorts.model.states
    others = 1 - np.eye(len(states))
    # [run, cohort, avoided state, present state]: the agents expected never to have been in the avoided one.
    never = paths.initial[:, :, None, :] * others
    for step in range(1, paths.last_step + 1):
        before, at_risk = never.copy(), np.maximum(paths.counts[:, step - 1], 1)
        for number, move in enumerate(paths.moves):
            source, target = states.index(move.source), states.index(move.target)
            moving = before[..., source] * (paths.flows[:, step, :, number] / at_risk[..., source])[..., None]
            never[..., source] -= moving
            never[..., target] += moving * others[target]
    return np.clip(1 - never.sum(axis=-1) / np.maximum(paths.cohorts.sizes, 1)[:, None], 0, 1)
