"""What a report says of a model of counts: the fit, the hidden states and each individual's risk."""

from __future__ import annotations

import numpy as np

from headcount.process.cohorts import describe_rows, describing_columns
from headcount.report import figures
from headcount.report.page import MAX_PANELS, Section, picture
from headcount.results.fit import Fit
from headcount.results.numbers import figure_cells
from headcount.results.tree import variable_name

TABLED_AGENTS = 10


def sections(fit: Fit) -> list[Section]:
    observed = [observation.name for observation in fit.model.observations][:MAX_PANELS]
    actual = fit.draws["hidden_actual"].data_vars if "hidden_actual" in fit.draws else {}
    inside, total = _coverage(fit)
    against = (
        "Dots are the reports. The line and bands are the median and the middle 50% and 95% of the reports that the "
        f"fitted epidemic would give (the posterior predictive). {inside} of the {total} reports lie in the 95% band."
    )
    predictive = [picture(f"Reported and fitted {name}", figures.predictive, fit, name) for name in observed]
    hidden = [
        picture(f"Reported {name} and the actual number", figures.reported_against_actual, fit, name)
        for name in observed
        if variable_name(name) in actual
    ]
    names = fit.states["name"].unique()
    really = "How many agents there really were in each state, reported or not, with the same bands."
    return [
        Section("The data against the fit", [against], predictive),
        Section("Hidden states", [really], hidden + figures.state_pictures(fit, names, fit.model.states[1:])),
        *_individuals(fit),
    ]


def _individuals(fit: Fit) -> list[Section]:
    """Pictures of every agent's risk, and a table of those most at risk."""
    model, lasting = fit.model, fit.agents[fit.agents["time"].isna()]
    infected = model.first_entered or model.states[-1]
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
    text = (
        "Counts do not say who was infected, but with the model they give each agent a probability. The table lists "
        "those most at risk, with the median and 95% interval of their own quantities; agents.csv has everyone."
    )
    columns = ["Agent", "", f"Probability of {names[0]}", *names[1:]]
    return [Section("Individuals", [text], pictures, columns, table)] if len(ids) > 1 else []


def _coverage(fit: Fit) -> tuple[int, int]:
    """How many reports lie within the fitted 95% band, and how many there are."""
    inside = total = 0
    for name, observed in fit.draws["observed_data"].data_vars.items():
        predicted = fit.draws["posterior_predictive"][str(name)]
        low, high = predicted.quantile([0.025, 0.975], ["chain", "draw"], skipna=False)
        inside += int(((low <= observed) & (observed <= high)).sum())
        total += int(observed.notnull().sum())
    return inside, total
