"""The prior predictive: what the model expects before it has seen the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from headcount.errors import InputError
from headcount.model import Model
from headcount.report.model_sections import states_sections
from headcount.report.page import MAX_PANELS, Page, Section, picture
from headcount.report.style import BLUE, PANEL_INCHES, band, dots, finish_over_time, house_style
from headcount.results.summaries import describe
from headcount.workflows.check import describe_model
from headcount.workflows.check.result import Check

_SUFFIXES = (".png", ".svg", ".pdf", ".html")


def prior_files(out: Path) -> list[Path]:
    if out.is_dir() or not out.suffix:
        return [out / "prior-predictive.png", out / "prior-predictive.html"]
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot draw to {out}. Name a folder, or a file that ends in {', '.join(_SUFFIXES)}.")
    return [out]


def write_prior_predictive(check: Check, runs: Mapping[str, np.ndarray], files: list[Path]) -> None:
    model, names = check.model, list(runs)[:MAX_PANELS]
    for file in files:
        if file.suffix.lower() == ".html":
            file.write_text(_page(check, runs).html(), encoding="utf-8")
            continue
        with house_style():
            rows = -(-len(names) // 2)
            figure = Figure((2 * PANEL_INCHES[0], rows * PANEL_INCHES[1]), layout="constrained")
            for number, name in enumerate(names, start=1):
                _draw(figure.add_subplot(rows, 2, number), model, name, runs[name])
            figure.savefig(file, dpi=150)


def prior_sections(model: Model, runs: Callable[[], Mapping[str, np.ndarray]]) -> list[Section]:
    """The runs are not asked for until a picture is drawn."""

    def draw(ax: Axes, name: str) -> Axes:
        return _draw(ax, model, name, runs()[name])

    names = [*(item.name for item in model.observations), *model.states][:MAX_PANELS]
    text = (
        "These runs draw every parameter from its prior. Reports far outside the bands mean that the priors, or the "
        "model, make the data very surprising."
    )
    pictures = [picture(f"{name} under the prior", draw, name) for name in names]
    return [Section("Before the data", [text], pictures)]


def _page(check: Check, runs: Mapping[str, np.ndarray]) -> Page:
    model = check.model
    read = Section("The model and its data", [], items=check.notes, terms=describe_model(model).lines())
    return Page(model.title, [*prior_sections(model, lambda: runs), *states_sections(model), read])


def _draw(ax: Axes, model: Model, name: str, runs: np.ndarray) -> Axes:
    times = model.clock.times(np.arange(runs.shape[1]))
    band(ax, times, describe(runs), BLUE, "prior: median, 50% and 95%")
    if name in model.reports.columns:
        dots(ax, times[model.reports.steps], model.reports.columns[name])
    return finish_over_time(ax, times, name)
