"""report.html for a fit."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec

import numpy as np

from headcount.inference.weights import PARETO_K_LIMIT
from headcount.report import figures
from headcount.report.answer import fit_answer
from headcount.report.model_sections import closing_sections, states_sections
from headcount.report.page import MAX_PANELS, SHORT_PANEL, Page, Section, picture
from headcount.results.fit import Fit
from headcount.results.numbers import HEADINGS, figure_cells, table_columns

_CONVERGED = (
    "The fit converged.",
    "Running it for longer would barely change these figures. That says the computation is sound; whether the model "
    "suits the data is for you to judge below.",
)


def fit_page(fit: Fit) -> Page:
    summary = fit.summary
    of_kind, of_method = (f"headcount.report.sections.{name}" for name in (fit.model.kind, summary["method"]))
    sections = [
        *states_sections(fit.model),
        *_estimates(fit),
        *import_module(of_kind).sections(fit),
        *_priors(fit),
        *(import_module(of_method).sections(fit) if find_spec(of_method) else ()),
        *_computation(fit),
        *closing_sections(fit.model, summary),
    ]
    verdict = _CONVERGED if fit.converged else ("The fit has not converged.", "")
    return Page(summary["title"], sections, fit_answer(fit), fit.warnings, verdict, summary)


def _estimates(fit: Fit) -> list[Section]:
    quantities, columns = fit.summary["parameters"] | fit.summary["derived"], table_columns(fit.summary)
    text = "Given the model and the data, each quantity lies between its 2.5% and 97.5% values with probability 95%."
    if fit.summary["method"] == "mle":
        text = "The values that make the data most probable, with their standard errors and 95% confidence intervals."
    rows = [[name, *figure_cells(values, columns)] for name, values in quantities.items()]
    return [Section("Estimates", [text], [], ["", *(HEADINGS[column] for column in columns)], rows)] if rows else []


def _priors(fit: Fit) -> list[Section]:
    names = [] if fit.summary["method"] == "mle" else list(fit.table.index)[:MAX_PANELS]
    pictures = [
        picture(f"Prior and posterior of {name}", figures.prior_against_posterior, fit, name, height=SHORT_PANEL)
        for name in names
    ]
    text = (
        "Grey is what was assumed, and blue is what is known with the data. Where the two look alike, the data said "
        "little."
    )
    return [Section("Prior against posterior", [text], pictures)] if pictures else []


def _computation(fit: Fit) -> list[Section]:
    summary, table = fit.summary, fit.table
    paragraphs, pictures = [], []
    if summary["parameters"] and "ess_bulk" in table:
        worth = f"The draws are worth at least {table['ess_bulk'].min():,.0f} independent ones for every quantity."
        r_hat = (
            f"R-hat compares separate parts of the run and should be at most 1.01. The largest is "
            f"{table['r_hat'].max():.3f}."
        )
        paragraphs.append(f"{worth} {_weights(summary['pareto_k']) if 'pareto_k' in summary else r_hat}")
    if summary["parameters"] and "longest_stay" in summary["sampler"]:
        paragraphs.append("These parameters mixed most slowly. Chains that agree overlap like one band of noise.")
        slowest = sorted(summary["parameters"], key=lambda name: np.nan_to_num(table["ess_bulk"][name]))[:2]
        pictures = [picture(f"The chains of {name}", figures.chains, fit, name, height=SHORT_PANEL) for name in slowest]
    return [Section("Convergence", paragraphs, pictures)] if paragraphs else []


def _weights(k: float | None) -> str:
    found = "Here too few draws have weight to tell" if k is None or np.isnan(k) else f"Here it is {k:.2f}"
    return (
        f"They are one weighted sample, so R-hat says nothing about them. Pareto's k says how far a few large weights "
        f"could sway them, and should be at most {PARETO_K_LIMIT}. {found}."
    )
