"""The series that a forecast reports, read off its paths."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from headcount.engine.paths import Paths
from headcount.engine.simulator import draw_reports
from headcount.model.formulas.evaluate import evaluate
from headcount.model.rules import Observation
from headcount.process.cohorts import Cohorts
from headcount.results.hidden.groups import report_groups
from headcount.results.hidden.series import SUFFIX

REPORT, EXPECTED, STATE, ENTRIES, TOTAL, DERIVED = "report", "expected", "state", "entries", "total", "derived"


class Series(NamedTuple):
    kind: str
    name: str
    group: str = "all"


# Each series as [run, step], with NaN at the steps where it has no value.
Predictions = dict[Series, np.ndarray]


def series_count(cohorts: Cohorts) -> int:
    """At most."""
    model = cohorts.model
    return 3 * len(report_groups(cohorts)) * len(model.states) + 4 * len(model.observations) + len(model.by_step)


def read_predictions(
    paths: Paths,
    steps: np.ndarray,
    due: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    baseline: tuple[Paths, Predictions] | None,
) -> Predictions:
    """A scenario repeats its `baseline`'s report wherever that has the same distribution."""
    model, predicted = paths.cohorts.model, Predictions()
    for observation in model.observations:
        name, wanted = observation.name, np.isin(steps, due[observation.name])
        drawn, expected = (draw_reports(paths, observation, source)[:, steps] for source in (rng, None))
        if baseline is not None:
            same = (_arguments(paths, observation) == _arguments(baseline[0], observation)).all(axis=0)[:, steps]
            drawn = np.where(same, baseline[1][Series(REPORT, name)], drawn)
        for kind, label, values in ((REPORT, name, drawn), (EXPECTED, f"mean({name})", expected)):
            values = predicted[Series(kind, label)] = np.where(wanted, values, np.nan)
            if name in model.reports.intervals:
                predicted[Series(kind, f"total({label})")] = np.where(np.isnan(values), np.nan, np.nancumsum(values, 1))
    for name, expr in model.by_step.items():
        taken = name in model.states or name in due
        predicted[Series(DERIVED, name + SUFFIX * taken)] = paths.by_step(expr)[:, steps]
    return predicted | _by_group(paths, steps)


def _arguments(paths: Paths, observation: Observation) -> np.ndarray:
    """[argument, run, step]"""
    shape, lookup = (len(paths.values), paths.last_step + 1, 1), paths.lookup()
    return np.array([np.broadcast_to(evaluate(part, lookup), shape)[..., 0] for part in observation.distribution.parts])


def _by_group(paths: Paths, steps: np.ndarray) -> Predictions:
    groups, entries = report_groups(paths.cohorts), paths.chart.step_entries
    members, predicted = np.array(list(groups.values()), float), Predictions()
    counts, entered = members @ paths.counts[:, steps], members @ paths.flows[:, steps] @ entries
    for column, state in enumerate(paths.chart.states):
        for row, group in enumerate(groups):
            predicted[Series(STATE, state, group)] = counts[:, :, row, column]
            if entries[:, column].any():
                predicted[Series(ENTRIES, f"entered({state})", group)] = entered[:, :, row, column]
                predicted[Series(TOTAL, f"total({state})", group)] = entered[:, :, row, column].cumsum(axis=1)
    return predicted
