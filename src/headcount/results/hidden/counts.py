"""Hidden paths boiled down to what is reported: states by group, and each agent's risk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from headcount.engine.paths import Paths
from headcount.engine.simulator import draw_reports
from headcount.process.cohorts import Cohorts
from headcount.results.hidden.agents import MAX_AGENT_ROWS, describe_by_agent
from headcount.results.hidden.groups import report_groups
from headcount.results.hidden.series import SUFFIX, series_table, state_series
from headcount.results.summaries import QUANTILES, concatenate, describe

# The draws behind each agent's derived quantities. A judgement, which trades time against noise in their quantiles.
AGENT_DRAWS = 2000
# Up to this many numbers for each path, cohorts' risks are kept draw by draw, which gives them intervals.
MAX_RISKS_KEPT = 10_000


@dataclass(frozen=True)
class PathSummary:
    """Arrays are [draw, step], and `counts` [draw, step, group, state].

    `risks` is [draw, cohort, column], or with one row that sums the draws: `ever` each state, then each
    state at each of `agent_steps`.
    """

    counts: np.ndarray
    derived: dict[str, np.ndarray]
    actual: dict[str, np.ndarray]
    predicted: dict[str, np.ndarray]
    risks: np.ndarray


def agent_steps(cohorts: Cohorts, last_step: int) -> np.ndarray:
    if cohorts.model.contacts.growing:  # a cohort's counts then include its offspring
        return np.zeros(0, np.int64)
    stride = -(-len(cohorts.of_row) * len(cohorts.model.states) * (last_step + 1) // MAX_AGENT_ROWS)
    return np.arange(last_step, -1, -stride)[::-1]


def _keeps_draws(risks: np.ndarray) -> bool:
    return risks[0].size <= MAX_RISKS_KEPT


def _kept(risks: np.ndarray) -> np.ndarray:
    return risks if _keeps_draws(risks) else risks.sum(axis=0, keepdims=True)


def summarise_paths(paths: Paths, rng: np.random.Generator) -> PathSummary:
    cohorts, model = paths.cohorts, paths.cohorts.model
    shares = paths.counts[:, agent_steps(cohorts, paths.last_step)] / np.maximum(cohorts.sizes, 1)[:, None]
    runs, steps, size, states = shares.shape
    risks = np.concatenate([ever_in(paths), shares.transpose(0, 2, 3, 1).reshape(runs, size, states * steps)], axis=2)
    return PathSummary(
        counts=np.array(list(report_groups(cohorts).values()), float) @ paths.counts,
        derived={name: paths.by_step(expr) for name, expr in model.by_step.items()},
        actual={item.name: paths.by_step(item.tallies[0]) for item in model.observations if len(item.tallies) == 1},
        predicted={item.name: draw_reports(paths, item, rng) for item in model.observations},
        risks=_kept(risks),
    )


def join_summaries(parts: Sequence[PathSummary]) -> PathSummary:
    joined = concatenate(parts)
    return replace(joined, risks=_kept(joined.risks))


def states_table(cohorts: Cohorts, hidden: PathSummary) -> pd.DataFrame:
    model = cohorts.model
    series = state_series(model, report_groups(cohorts), hidden.counts)
    series |= {("all", name + SUFFIX * (name in model.states)): draws for name, draws in hidden.derived.items()}
    return series_table(model, np.arange(hidden.counts.shape[1]), series)


def agents_table(cohorts: Cohorts, hidden: PathSummary, values: np.ndarray, notes: list[str]) -> pd.DataFrame:
    """For each row of the population, in the user's order: derived quantities, `ever(state)`, and each state."""
    model, (draws, length, *_) = cohorts.model, hidden.counts.shape
    steps, states, derived = agent_steps(cohorts, length - 1), model.states, model.derived_by("agent")
    if 0 < len(steps) < length:
        notes.append(
            f"To keep agents.csv small, it gives each agent's state at only {len(steps)} of the {length} steps."
        )
    blocks = [describe_by_agent(model, values[:: -(-len(values) // AGENT_DRAWS)], expr) for expr in derived.values()]
    risks = _describe_risks(cohorts, hidden.risks, draws)
    blocks.append({figure: column[cohorts.of_row] for figure, column in risks.items()})
    names = [*derived, *(f"ever({state})" for state in states), *np.repeat(states, len(steps))]
    times = [None] * (len(derived) + len(states)) + model.clock.labels(steps) * len(states)
    columns = {
        "id": np.repeat(model.population.ids, len(names)),
        "name": np.tile(names, len(cohorts.of_row)),
        "time": np.tile(np.array(times, object), len(cohorts.of_row)),
    }
    figures = {figure: np.column_stack([block[figure] for block in blocks]).ravel() for figure in risks}
    return pd.DataFrame(columns | figures)


def _describe_risks(cohorts: Cohorts, risks: np.ndarray, draws: int) -> dict[str, np.ndarray]:
    """The mean is one agent's probability. The rest describe the share of agents like it.

    A lone agent's share is 0 or 1, so its probability alone gives the rest.
    """
    if _keeps_draws(risks):
        return describe(risks)
    mean, alone = risks[0] / draws, np.where(cohorts.sizes[:, None] == 1, 1.0, np.nan)
    quantiles = {name: alone * (mean > 1 - level) for name, level in QUANTILES.items()}
    return {"mean": mean, "sd": alone * np.sqrt(np.abs(mean * (1 - mean))), **quantiles}


def ever_in(paths: Paths) -> np.ndarray:
    """[run, cohort, state]: the chance that one of a cohort's agents has been in the state by the last step.

    Given the flows, its agents are exchangeable, and each takes an edge with chance flow / agents at risk.
    """
    chart = paths.chart
    moves = [number for number, arrow in enumerate(chart.steps) if arrow.moves]
    sources, changes = [chart.steps[number].source for number in moves], chart.step_changes[moves]
    counted = chart.membership.sum(axis=1)
    elsewhere = counted - chart.membership.T
    # [run, cohort, avoided state, compartment]: the first agents expected never to have been in the avoided state.
    never = paths.initial[:, :, None, :] * elsewhere
    for step in range(1, paths.last_step + 1):
        taking = paths.flows[:, step][..., moves] / np.maximum(paths.occupancy[:, step - 1][..., sources], 1e-9)
        never = (never + (never[..., sources] * taking[:, :, None]) @ changes) * elsewhere
    return np.clip(1 - never.sum(axis=-1) / np.maximum(paths.initial @ counted, 1)[..., None], 0, 1)
