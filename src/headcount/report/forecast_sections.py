"""What a report says of a forecast, its scenarios and its backtest."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from headcount.model.scenarios import BASELINE
from headcount.report.page import MAX_PANELS, Picture, Section, picture
from headcount.report.style import BLUE, COLOURS, GREY, ORANGE, band, dots, finish_over_time
from headcount.results.forecast import Forecast
from headcount.results.forecasting.predictions import DERIVED, STATE
from headcount.results.forecasting.tables import averted_table, reports_table, scores_table

# The past that is drawn is at most this many times as long as the forecast.
PAST_SHOWN, SCENARIOS_AT_ONCE = 4, 3
_LINES = ("-", "--", "-.", ":")


def forecast_sections(forecast: Forecast) -> list[Section]:
    summary, table = forecast.summary, forecast.table
    observed = [item.name for item in forecast.model.observations]
    hidden = table["name"][table["kind"] == DERIVED].unique().tolist() + list(forecast.model.states[1:])
    names = [name for name in (*observed, *hidden) if (forecast.series(name)["horizon"] > 0).any()][:MAX_PANELS]
    text = (
        f"The model was run on {summary['runs']:,} times from {' to '.join(forecast.span)} (seed "
        f"{summary['seed']}), each time from plausible parameters and hidden states. The line is the median, "
        "and the bands hold the middle 50% and 90%. They allow for chance and for what the data leave unknown, but not "
        "for the model being wrong, or for a change in behaviour."
    )
    pictures = [picture(f"Forecast of {name}", outlook, forecast, name, []) for name in names]
    outlooks = _tabled("Forecast", [text], pictures, reports_table(forecast.reports), items=summary["notes"])
    return [*([outlooks] if names else []), *_scenarios(forecast), *_backtest(forecast)]


def _tabled(title: str, paragraphs: list[str], pictures: list[Picture], table: pd.DataFrame, **more: Any) -> Section:
    return Section(title, paragraphs, pictures, list(table.columns), table.to_numpy().tolist(), **more)


def _scenarios(forecast: Forecast) -> list[Section]:
    averted, model, written = forecast.averted, forecast.model, forecast.summary["scenarios"]
    if not written:
        return []
    table, pictures = forecast.differences, []
    assert table is not None
    derived = table["name"][(table["kind"] == DERIVED) & (table["lower"] + table["higher"] > 0)].unique().tolist()
    names = [name for name in (*(item.name for item in model.observations), *derived) if len(forecast.series(name))]
    for first in range(0, len(written), SCENARIOS_AT_ONCE):
        shown = list(written)[first : first + SCENARIOS_AT_ONCE]
        under = ", ".join(shown)
        pictures += [picture(f"{name} under {under}", outlook, forecast, name, shown) for name in names]
        if state := model.first_entered:
            pictures.append(picture(f"Entries into {state} averted by {under}", gain, forecast, state, shown))
    text = (
        "Each run was repeated with the change and with the same luck, so that a difference is the change's own doing. "
        f"The bands hold the middle 90%. The table gives how many fewer enter each state by {forecast.span[1]}; "
        "a negative number means more."
    )
    rows = pd.DataFrame() if averted is None else averted_table(averted)
    return [_tabled("Scenarios", [text], pictures[:MAX_PANELS], rows, terms=list(written.items()))]


def _backtest(forecast: Forecast) -> list[Section]:
    scores = forecast.scores
    if scores is None or forecast.backtest is None:
        return []
    cut_offs = forecast.backtest["cut_off"].nunique()
    text = (
        f"The model was fitted again at {cut_offs} earlier cut-off{'s' * (cut_offs > 1)}, with only the rows "
        "up to each, and its forecasts were set against the reports that followed. About 50% and 90% should lie in the "
        "two bands, though a few cut-offs can stray far from that. The score is the weighted interval score: a typical "
        "miss, in the report's own units. The naive forecast repeats the last report, and a ratio under 1 beats it."
    )
    pictures = [picture(f"Backtest of {name}", hindcasts, forecast, name) for name in scores.index[:MAX_PANELS]]
    return [_tabled("Backtest", [text], pictures, scores_table(scores))]


def _times(forecast: Forecast, rows: pd.DataFrame) -> np.ndarray:
    return forecast.model.clock.times(rows["step"].to_numpy())


def _fan(ax: Axes, times: np.ndarray, rows: pd.DataFrame, number: int, label: str, *, inner: bool) -> None:
    """Scenarios differ in their dashes too, for print."""
    colour = COLOURS[number % len(COLOURS)]
    band(ax, times, rows, colour, label, ranges=(("q5", "q95"), ("q25", "q75"))[: 1 + inner])
    ax.lines[-1].set_linestyle(_LINES[number % len(_LINES)])  # type: ignore[arg-type]


def outlook(ax: Axes, forecast: Forecast, name: str, scenarios: list[str]) -> Axes:
    """A report or a hidden quantity, from the recent past on, as things stand and under these scenarios."""
    model, now = forecast.model, forecast.model.reports.last_step
    for number, scenario in enumerate([BASELINE, *scenarios]):
        rows = forecast.series(name, scenario)
        rows = rows if scenarios else rows[rows["horizon"] > 0]
        _fan(ax, _times(forecast, rows), rows, number, scenario if scenarios else "forecast", inner=not scenarios)
    first = min(max(now - PAST_SHOWN * max(forecast.summary["steps"], 14), 0), int(rows["step"].min()))
    if rows["kind"].iloc[0] in (STATE, DERIVED):
        past = forecast.past(name)[first:]
        ax.plot(model.clock.times(first + np.arange(len(past))), past, color="black", linewidth=1, label="so far")
    else:
        shown = model.reports.steps >= first
        dots(ax, model.clock.times(model.reports.steps[shown]), model.reports.columns[name][shown])
    finish_over_time(ax, _times(forecast, rows), name)
    ax.axvline(model.clock.times([now])[0], color=GREY, linewidth=0.7)
    return ax


def gain(ax: Axes, forecast: Forecast, state: str, scenarios: list[str]) -> Axes:
    """How many fewer have entered a state than in the baseline."""
    table = forecast.differences
    assert table is not None
    for number, scenario in enumerate(scenarios, start=1):
        rows = table[(table["scenario"] == scenario) & (table["name"] == f"total({state})") & (table["group"] == "all")]
        _fan(ax, _times(forecast, rows), -rows[["q5", "q50", "q95"]] + 0.0, number, scenario, inner=False)
    finish_over_time(ax, _times(forecast, rows), f"Entries into {state} averted")
    ax.axhline(0, color=GREY, linewidth=0.7)
    return ax


def hindcasts(ax: Axes, forecast: Forecast, name: str) -> Axes:
    """The forecast from each earlier cut-off, against the reports."""
    table, model = forecast.backtest, forecast.model
    assert table is not None
    for number, (_, rows) in enumerate(table[table["name"] == name].groupby("cut_off")):
        band(ax, _times(forecast, rows), rows, (BLUE, ORANGE)[number % 2], "", ranges=(("q5", "q95"), ("q25", "q75")))
    times, reports = model.clock.times(model.reports.steps), model.reports.columns[name]
    dots(ax, times, reports)
    # An early forecast's band can dwarf everything else.
    ax.set_ylim(top=min(ax.get_ylim()[1], 3 * max(np.nanmax(reports), 1)))
    ax.set_ylim(bottom=min(np.nanmin(reports), 0) - 0.04 * ax.get_ylim()[1])
    return finish_over_time(ax, times, f"{name}: forecasts from earlier cut-offs", legend=False)
