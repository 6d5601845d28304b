"""report.html for a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.engine.cohorts import describe_rows, describing_columns
from headcount.report import figures
from headcount.report.numbers import figure_cells
from headcount.report.page import Picture, picture, render
from headcount.report.style import COLOURS
from headcount.results.fit import Fit
from headcount.results.tree import variable_name
from headcount.workflows.check import describe_model

MAX_PANELS, SHORT_PANEL, TABLED_AGENTS = 24, 2.1, 10
_COLUMNS = {
    "mean": "Mean", "sd": "SD", "q2.5": "2.5%", "q50": "Median", "q97.5": "97.5%", "ess_bulk": "Effective draws",
    "r_hat": "R-hat",
}  # fmt: skip


def fit_page(fit: Fit) -> str:
    summary, model = fit.summary, fit.model
    quantities = summary["parameters"] | summary["derived"]
    observed = [observation.name for observation in model.observations][:MAX_PANELS]
    actual = fit.draws["hidden_actual"].data_vars if "hidden_actual" in fit.draws else {}
    least_mixed = sorted(summary["parameters"], key=lambda name: np.nan_to_num(quantities[name]["ess_bulk"] or 0))
    return render(
        "fit.html",
        title=model.title,
        summary=summary,
        columns=list(_COLUMNS.values()),
        rows={name: figure_cells(values, list(_COLUMNS)) for name, values in quantities.items()},
        coverage=_coverage(fit),
        predictive=[picture(f"Reported and fitted {name}", figures.predictive, fit, name) for name in observed],
        actual=[
            picture(f"Reported {name} and the actual number", figures.reported_against_actual, fit, name)
            for name in observed
            if variable_name(name) in actual
        ],
        hidden=_hidden_pictures(fit),
        **_individuals(fit),
        priors=[
            picture(f"Prior and posterior of {name}", figures.prior_against_posterior, fit, name, height=SHORT_PANEL)
            for name in list(quantities)[:MAX_PANELS]
        ],
        chains=[
            picture(f"The chains of {name}", figures.chains, fit, name, height=SHORT_PANEL) for name in least_mixed[:2]
        ],
        worst=_worst(fit),
        model=describe_model(model),
    )


def _hidden_pictures(fit: Fit) -> list[Picture]:
    groups = [group for group in fit.states["group"].unique() if group != "all"]
    panels = [(name, ["all"]) for name in fit.states["name"].unique()]
    for first in range(0, len(groups), len(COLOURS)):
        panels += [(state, groups[first : first + len(COLOURS)]) for state in fit.model.states[1:]]
    return [picture(f"{name} over time", figures.over_time, fit, name, shown) for name, shown in panels[:MAX_PANELS]]


def _individuals(fit: Fit) -> dict[str, Any]:
    """Pictures of every agent's risk, and a table of those most at risk."""
    model, lasting = fit.model, fit.agents[fit.agents["time"].isna()]
    infected = next((move.target for move in model.transitions if move.source == model.states[0]), model.states[-1])
    names = [f"ever({infected})", *model.derived_by("agent")][:MAX_PANELS]
    by_name = {name: lasting[lasting["name"] == name].reset_index() for name in names}
    ids, pictures = model.population.ids, []
    if len(ids) > TABLED_AGENTS:
        pictures = [picture(f"Each agent's probability of {infected}", figures.risk_over_time, fit, infected)]
        pictures += [picture(f"{name} for each agent", figures.across_agents, fit, name) for name in names]
    table = []
    for row in np.argsort(-by_name[names[0]]["mean"].to_numpy(), kind="stable")[:TABLED_AGENTS]:
        intervals = (figure_cells(by_name[name].loc[row], ("q50", "q2.5", "q97.5")) for name in names[1:])
        cells = [f"{by_name[names[0]].loc[row, 'mean']:.3f}", *("{} ({} to {})".format(*cells) for cells in intervals)]
        table.append([ids[row], describe_rows(model, describing_columns(model), np.array([row])), *cells])
    return {"individuals": pictures, "agent_columns": names, "agent_rows": table if len(ids) > 1 else []}


def _coverage(fit: Fit) -> tuple[int, int]:
    """How many reports lie within the fitted 95% band, and how many there are."""
    inside = total = 0
    for name, observed in fit.draws["observed_data"].data_vars.items():
        low, high = fit.draws["posterior_predictive"][str(name)].quantile(
            [0.025, 0.975], ["chain", "draw"], skipna=False
        )
        inside += int(((low <= observed) & (observed <= high)).sum())
        total += int(observed.notnull().sum())
    return inside, total


def _worst(fit: Fit) -> dict[str, float]:
    table = fit.table
    return {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max()} if fit.summary["parameters"] else {}
