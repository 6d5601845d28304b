"""report.html for a fit."""

from __future__ import annotations

import numpy as np

from headcount.report import figures
from headcount.report.numbers import figure_cells
from headcount.report.page import Picture, picture, render
from headcount.report.style import COLOURS
from headcount.results.fit import Fit
from headcount.results.tree import variable_name
from headcount.workflows.check import describe_model

MAX_PANELS, SHORT_PANEL = 24, 2.1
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
        priors=[
            picture(
                f"Prior and posterior of {name}",
                figures.prior_against_posterior,
                fit,
                name,
                height=SHORT_PANEL,
            )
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
