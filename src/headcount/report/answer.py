"""The answer in plain words, which a report puts first."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from headcount.results.numbers import amount, figure_cells

if TYPE_CHECKING:  # a track's daily run need not wait for the libraries behind a fit
    from headcount.results.fit import Fit
    from headcount.results.forecast import Forecast
    from headcount.results.track import Track

MOST_QUANTITIES, MOST_STATES, MOST_REPORTS = 4, 4, 3


def fit_answer(fit: Fit) -> list[str]:
    """What the user chose to derive comes before the parameters. What a warning names is no finding."""
    summary, mle = fit.summary, fit.summary["method"] == "mle"
    columns = ("estimate", "lower", "upper") if mle else ("q50", "q2.5", "q97.5")
    sure = "95% confidence interval {} to {}" if mle else "95% sure: {} to {}"
    quantities, sentences = summary["derived"] | summary["parameters"], []
    flagged = set(re.findall(r"\w+(?:\[[^]]*\])?", " ".join(fit.warnings)))
    for name in [name for name in quantities if name not in flagged][:MOST_QUANTITIES]:
        middle, low, high = figure_cells(quantities[name], columns)
        sentences.append(f"{name} is about {middle} ({sure.format(low, high)}).")
    return sentences + _latest_states(fit)


def _latest_states(fit: Fit) -> list[str]:
    rows, model = fit.states, fit.model
    if not model.data.whole_population:
        return []
    rows = rows[(rows["step"] == model.reports.last_step) & (rows["group"] == "all")].set_index("name")
    parts = [
        f"{amount(rows['q50'][state])} in {state} ({amount(rows['q2.5'][state])} to {amount(rows['q97.5'][state])})"
        for state in model.states[1:][:MOST_STATES]
    ]
    when = model.clock.label(model.reports.last_step)
    return [f"At the last report, {when}, the hidden numbers were about {', '.join(parts)}."] * bool(parts)


def track_answer(track: Track) -> list[str]:
    return [
        f"{', '.join(np.atleast_1d(key)[::-1])} was about {amount(row['mean'])} at {_when(row['time'])} "
        f"({_range(row['q5'], row['q95'])})."
        for key, row in track.latest.iloc[::-1][:MOST_QUANTITIES].iterrows()
    ]


def forecast_answer(forecast: Forecast) -> list[str]:
    last = forecast.reports.reset_index().groupby("name", sort=False).tail(1)[:MOST_REPORTS]
    sentences = [
        f"The forecast of {row['name']} for {_when(row['time'])} is {amount(row['q50'])} "
        f"({_range(row['q5'], row['q95'])})."
        for _, row in last.iterrows()
    ]
    averted, state = forecast.averted, forecast.model.first_entered
    for (scenario, entered), row in () if averted is None else averted.iterrows():
        low, middle, high = row["q5"], row["q50"], row["q95"]
        if entered != state:
            continue
        if low == high == 0:
            sentences.append(f'"{scenario}" makes no difference to how many enter {state}, in at least 90% of runs.')
            continue
        more = middle < 0 or (middle == 0 and -low > high)
        size = f"{amount(abs(middle))} {'more' if more else 'fewer'}"
        within = _range(-high, -low) if more else _range(low, high)
        sentences.append(f'Under "{scenario}", {size} enter {state} by {forecast.span[1]} ({within}).')
    return sentences


def _when(time: str | float) -> str:
    return time if isinstance(time, str) else f"time {time:g}"


def _range(low: float, high: float) -> str:
    return f"90% sure: {amount(low)} to {amount(high)}"
