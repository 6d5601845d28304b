"""report.html for a track, and its figures."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from headcount.report.answer import track_answer
from headcount.report.model_sections import closing_sections, states_sections
from headcount.report.page import MAX_PANELS, Page, Section, picture
from headcount.report.style import BLUE, COLOURS, GREY, ORANGE, dots, finish_over_time
from headcount.results.numbers import amount
from headcount.results.track import Track


def _times(track: Track, labels: Any) -> np.ndarray:
    return np.array(list(labels), "datetime64[s]" if track.model.clock.dated else float)


def _bands(ax: Axes, track: Track, rows: pd.DataFrame, colour: str, label: str, *, inner: bool = True) -> np.ndarray:
    times = _times(track, rows["time"])
    for low, high in (("q5", "q95"), ("q16", "q84"))[: 1 + inner]:
        ax.fill_between(times, rows[low], rows[high], color=colour, alpha=0.2 if inner else 0.1, linewidth=0)
    ax.plot(times, rows["mean"], color=colour, linewidth=1.5, label=label)
    return times


def trajectory(ax: Axes, track: Track, name: str) -> Axes:
    """A quantity with hindsight and as it seemed at the time; or, for several runs, each with hindsight."""
    for number, (label, run) in enumerate((track.runs or {"smoothed": track}).items()):
        rows = run.series(name)
        times = _bands(ax, run, rows, COLOURS[number % len(COLOURS)], label, inner=not track.runs)
    if not track.runs:
        ax.plot(times, track.series(name, "filtered")["mean"], color=ORANGE, linewidth=0.9, label="filtered")
    if not rows["informed"].all():
        ax.axvspan(times[max(rows["informed"].sum() - 1, 0)], times[-1], color=GREY, alpha=0.25, linewidth=0)
    return finish_over_time(ax, times, name)


def against_reports(ax: Axes, track: Track, name: str) -> Axes:
    reports, times = track.model.reports, _bands(ax, track, track.series(f"mean({name})", "filtered"), BLUE, "filtered")
    dots(ax, track.model.clock.times(reports.steps), reports.columns[name])
    return finish_over_time(ax, times, name)


def forecast_error(ax: Axes, track: Track, name: str) -> Axes:
    _, values = track.model.reports.reported(name)
    for kind, colour in (("forecast", ORANGE), ("filtered", BLUE)):
        rows = track.series(f"mean({name})", kind)
        times = _times(track, rows["time"])
        errors = 100 * (rows["mean"] - values) / np.maximum(np.abs(values), 1)
        ax.plot(times, errors, color=colour, linewidth=0.9, label=kind)
    ax.set_ylim(*np.clip(ax.get_ylim(), -100, 100))
    return finish_over_time(ax, times, f"{name}: % above the report")


def effective_particles(ax: Axes, track: Track) -> Axes:
    times, resampled = _times(track, track.summary["time"]), _times(track, track.summary["resampled"])
    ax.plot(times, track.summary["ess"], color=BLUE, linewidth=0.9, label="effective")
    ax.plot(resampled, np.zeros(len(resampled)), "|", color="black", label="resampled")
    return finish_over_time(ax, times, "Particles")


def track_page(track: Track) -> Page:
    model, names, summary = track.model, list(track.table["name"].unique()), track.summary

    def trajectories(wanted: Any) -> list[Any]:
        return [picture(f"{name} over time", trajectory, track, name) for name in wanted if name in names][:MAX_PANELS]

    latest = [
        [" ".join(np.atleast_1d(key)), row["time"], *map(amount, row.iloc[1:])] for key, row in track.latest.iterrows()
    ]
    explained = [
        "Smoothed values use the reports that came after each time, and have 68% and 90% bands (90% alone where runs "
        "are overlaid). Filtered values use only what was known then, so they trail events. Grey marks the latest "
        "stretch, on which the reports can say little yet. The table is for the latest time that they can inform."
    ]
    quantities = trajectories([*model.derived_by("step"), *(drift.name for drift in model.drifting)])
    sections = [
        *states_sections(model),
        Section("Over time", explained, quantities, ["", "Time", "Mean", "5%", "95%"], latest),
        Section("Hidden states", [], trajectories(model.states)),
        *([] if track.runs else _checks(track, names)),
        *closing_sections(model, summary),
    ]
    return Page(model.title, sections, track_answer(track), track.warnings, None, summary)


def _checks(track: Track, names: list[str]) -> list[Section]:
    summary, observed = track.summary, [item.name for item in track.model.observations]
    reports = [
        picture(title.format(name), draw, track, name)
        for name in observed
        for title, draw in (("Reported and filtered {}", against_reports), ("Errors in {}", forecast_error))
        if f"mean({name})" in names
    ]
    bands = "The bands are for the expected report, without the noise of reporting. A forecast is made one step ahead."
    health = (
        f"Of {summary['particles']:,} particles, at least {min(summary['ess']):,.0f} were effective at every step. "
        f"They were resampled {len(summary['resampled']):,} times, and smoothing looks {summary['lag']} steps ahead."
    )
    particles = [picture("Effective particles over time", effective_particles, track)]
    return [
        Section("The data against the filter", [bands], reports),
        Section("The filter's health", [health], particles),
    ]
