"""report.html for a track, and its figures."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from headcount.report.page import picture, render
from headcount.report.style import BLUE, COLOURS, GREY, ORANGE, dots, finish_over_time
from headcount.results.track import Track
from headcount.workflows.check import describe_model

MAX_PANELS = 24


def _times(track: Track, labels: Any) -> np.ndarray:
    return np.array(list(labels), "datetime64[s]" if track.model.clock.dated else float)


def _bands(ax: Axes, track: Track, rows: pd.DataFrame, colour: str, label: str, *, inner: bool = True) -> np.ndarray:
    times = _times(track, rows["time"])
    for low, high in (("q5", "q95"), ("q16", "q84"))[: 1 + inner]:
        ax.fill_between(times, rows[low], rows[high], color=colour, alpha=0.2 if inner else 0.1, linewidth=0)
    ax.plot(times, rows["mean"], color=colour, linewidth=1.5, label=label)
    return times


def course(ax: Axes, track: Track, name: str) -> Axes:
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
    values = track.model.reports.columns[name]
    values = values[~np.isnan(values)]
    for kind, colour in (("forecast", ORANGE), ("filtered", BLUE)):
        rows = track.series(f"mean({name})", kind)
        times = _times(track, rows["time"])
        ax.plot(
            times,
            100 * (rows["mean"] - values) / np.maximum(np.abs(values), 1),
            color=colour,
            linewidth=0.9,
            label=kind,
        )
    ax.set_ylim(*np.clip(ax.get_ylim(), -100, 100))
    return finish_over_time(ax, times, f"{name}: % above the report")


def effective_particles(ax: Axes, track: Track) -> Axes:
    times, resampled = _times(track, track.summary["time"]), _times(track, track.summary["resampled"])
    ax.plot(times, track.summary["ess"], color=BLUE, linewidth=0.9, label="effective")
    ax.plot(resampled, np.zeros(len(resampled)), "|", color="black", label="resampled")
    return finish_over_time(ax, times, "Particles")


def track_page(track: Track) -> str:
    model, names = track.model, list(track.table["name"].unique())
    observed = [] if track.runs else [item.name for item in model.observations if f"mean({item.name})" in names]

    def courses(wanted: Any) -> list[Any]:
        return [picture(f"{name} over time", course, track, name) for name in wanted if name in names][:MAX_PANELS]

    return render(
        "track.html",
        title=model.title,
        summary=track.summary,
        latest=[
            [" ".join(np.atleast_1d(key)), row["time"], *(f"{x:,.3g}" for x in row.iloc[1:])]
            for key, row in track.latest.iterrows()
        ],
        quantities=courses([*model.derived_by("step"), *(drift.name for drift in model.drifting)]),
        states=courses(model.states),
        reports=[
            picture(f"{name} and the filter", draw, track, name)
            for name in observed
            for draw in (against_reports, forecast_error)
        ],
        particles=[] if track.runs else [picture("Effective particles over time", effective_particles, track)],
        model=describe_model(model),
    )
