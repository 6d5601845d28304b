"""Forecasting from earlier cut-offs, with only the data known then, and scoring that against what came."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from headcount.arguments import whole_number
from headcount.engine.streams import generator
from headcount.errors import InputError, located
from headcount.inference.sampler import Settings
from headcount.likelihood.choice import MEAN_FIELD
from headcount.model import Model
from headcount.model.scenarios import BASELINE
from headcount.results.forecasting.predictions import REPORT, Series
from headcount.results.forecasting.scores import HUB_LEVELS, naive_runs, quantiles, weighted_interval_score
from headcount.results.track import Track
from headcount.tables import parse_time
from headcount.workflows.fit import fit
from headcount.workflows.forecast.origins import Origin, origin_of
from headcount.workflows.forecast.projection import Effort, Projection, project
from headcount.workflows.track.following import open_tracker, read_track_settings, track

# Judgements. A refit has half the usual effective draws, which trades noise in its scores against time.
REFIT_ESS, FEWEST_ROWS, MAX_CUT_OFFS = 200, 3, 1000
_SHOWN = {"q5": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}


def read_cut_offs(model: Model, wanted: int | Sequence[Any]) -> np.ndarray:
    """The steps of their last rows. A number of them are spread over the last two thirds of the data."""
    reports, rows = model.reports, model.reporting_steps
    # Every column must have begun.
    begun = max(int(reports.steps[np.argmax(~np.isnan(column))]) for column in reports.columns.values())
    usable = rows[FEWEST_ROWS - 1 : -1][rows[FEWEST_ROWS - 1 : -1] >= begun]
    if not len(usable):
        raise InputError(
            f"a backtest needs {FEWEST_ROWS} rows of reports before a cut-off and one after. Leave it out."
        )
    if not isinstance(wanted, list | tuple | np.ndarray):
        usable, count = usable[usable >= min(rows[len(rows) // 3], usable[-1])], wanted
        count = whole_number("backtest", count, 1, MAX_CUT_OFFS)
        return np.unique(usable[(np.arange(count) * len(usable)) // count])
    with located("backtest"):
        steps = np.array([float(model.clock.position(parse_time(time))) for time in wanted])
        if not len(steps) or steps.min() < usable[0] or steps.max() >= rows[-1]:
            raise InputError(
                f"give cut-offs from {model.clock.label(usable[0])} to {model.clock.label(usable[-1])}, so that there "
                "are reports on both sides."
            )
    return np.unique(usable[np.searchsorted(usable, steps, side="right") - 1])


def backtest(
    source: Any, mean_field: bool, cut_offs: np.ndarray, steps: int, effort: Effort
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each report within `steps` of a cut-off, and warnings."""
    model, parts, unsettled = source.model, [], []
    for number, cut_off in enumerate(cut_offs.tolist()):
        label, own_seed = model.clock.label(cut_off), int(generator(effort.seed, "backtest", cut_off).integers(2**31))

        def report(stage: str, done: float, account: str, number: int = number) -> None:
            effort.progress(f"Backtest {number + 1} of {len(cut_offs)}", done, stage)

        own = replace(effort, seed=own_seed, progress=report)
        earlier, last = model.until(cut_off), min(cut_off + steps, model.reports.last_step)
        due = {item.name: _comparable(model, earlier, item.name, last) for item in model.observations}
        if not any(map(len, due.values())):
            continue
        with located(f"the backtest from {label}"):
            origin, converged = _refit(source, earlier, mean_field, own)
            projection = project(origin, [], last, due, own)
        unsettled += [label] * (not converged)
        parts += [_scored(model, projection, name, cut_off, own_seed) for name in due if len(due[name])]
    if not parts:
        raise InputError(f"no report lies within {steps} steps of a cut-off. Use more --steps.")
    which = f"cut-off{'s' * (len(unsettled) > 1)} {', '.join(unsettled)}"
    warning = f"The backtest's refit did not converge at the {which}."
    return pd.concat(parts, ignore_index=True), [warning] * bool(unsettled)


def _refit(source: Any, model: Model, mean_field: bool, effort: Effort) -> tuple[Origin, bool]:
    if isinstance(source, Track):
        unsmoothed = read_track_settings({"seed": effort.seed, "lag": 0}, source.summary)
        tracked, _ = track(open_tracker(model, unsmoothed), unsmoothed, None, [], effort.executor, lambda _: None)
        return origin_of(tracked), tracked.summary["converged"]
    settings = Settings(effort.seed, REFIT_ESS, filter=MEAN_FIELD if mean_field else "auto")
    result = fit(model, source.summary["method"], settings, effort.executor, effort.progress)
    return origin_of(result), result.converged


def _comparable(model: Model, earlier: Model, name: str, last_step: int) -> np.ndarray:
    """The steps of the later reports, but for those that cover a longer time than the forecast's would."""
    steps = np.flatnonzero(~np.isnan(model.reports.on_steps(name, last_step)))
    steps = steps[steps > earlier.reports.last_step]
    real, assumed = (item.reports.window_starts(name, last_step)[steps] for item in (model, earlier))
    return steps[real == assumed] if name in model.reports.intervals else steps


def _scored(model: Model, projection: Projection, name: str, cut_off: int, seed: int) -> pd.DataFrame:
    runs = projection.worlds[BASELINE][Series(REPORT, name)]
    scored = ~np.isnan(runs).all(axis=0)
    steps, (reported, reports) = projection.steps[scored], model.reports.reported(name)
    past, ahead = reports[reported <= cut_off], np.searchsorted(reported[reported > cut_off], steps)
    naive = naive_runs(past, ahead.max(initial=0) + 1, generator(seed, "naive", name))[:, ahead]
    predicted, observed = quantiles(runs[:, scored], HUB_LEVELS), reports[np.searchsorted(reported, steps)]
    cut_off_time, *times = model.clock.labels([cut_off, *steps])
    return pd.DataFrame(
        {
            "cut_off": cut_off_time,
            "time": times,
            "step": steps,
            "horizon": steps - cut_off,
            "name": name,
            "observed": observed,
            **{column: predicted[HUB_LEVELS.index(level)] for column, level in _SHOWN.items()},
            "wis": weighted_interval_score(predicted, observed),
            "naive_wis": weighted_interval_score(quantiles(naive, HUB_LEVELS), observed),
        }
    )
