"""Following a model day by day: one-step forecasts, filtered values, and fixed-lag smoothing.

After Sun, Richard, Miyoshi and Tsuzu (2022). Each step depends on the seed and the steps before it alone,
so a run that is stopped and taken up again gives what an unbroken one does.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from headcount.engine.faults import describe_fault
from headcount.engine.streams import generator
from headcount.errors import RunError
from headcount.inference.tracking.adjustment import adjust, save_particles, span
from headcount.inference.tracking.history import FILTERED, SMOOTHED, History, TrackSettings, describe, effective_number
from headcount.inference.tracking.tracker import OWN_PARENTS, Tracker
from headcount.likelihood.advice import wider_observation
from headcount.likelihood.diagnostics import MOST_NAMED
from headcount.likelihood.particle.loop import UNEQUAL, PythonFilter
from headcount.likelihood.particle.resampling import resample
from headcount.parallel.executor import Executor

# For each rule: the share of effective particles under which it resamples, and the most steps that it waits. A half is
# the usual choice (Doucet and Johansen, 2011), and the last pair are the paper's.
RESAMPLING = {"systematic": (0.5, np.inf), "multinomial": (0.5, np.inf), "paper": (0.1, 15)}
# Figures come from a systematic sample of this many particles, whose own noise is far below the filter's.
SAMPLE, HINDSIGHT_EVERY = 4096, 5


class CollapseError(RunError):
    """No particle could have given a report."""


class OnlineFilter(PythonFilter):
    """It adds one step at a time to a history."""

    def __init__(self, history: History, tracker: Tracker, settings: TrackSettings, threads: Executor) -> None:
        super().__init__(settings.particles)
        self.history, self.tracker, self.settings, self.threads = history, tracker, settings, threads

    def take_step(self) -> None:
        history, settings, (share, longest) = self.history, self.settings, RESAMPLING[self.settings.resampling]
        step, self.log_weight[:] = len(history.ess), history.log_weight
        save_particles(history, self.tracker, settings)
        outcome, effective = self.run(step, step + 1, UNEQUAL if history.waited >= longest else share)
        if outcome.collapse >= 0:
            raise CollapseError(_explain_collapse(history, self.tracker, history.values[-1][self._before > 0].T))
        # The history's weights sum to 1, where the loop takes their mean.
        gain = float(outcome.loglik) + np.log(settings.particles)
        history.loglik += gain
        history.log_weight = self.log_weight - gain - np.log(settings.particles) * history.resampled[-1]
        history.ess.append(effective)
        history.waited += bool(history.waited or effective < UNEQUAL * settings.particles)
        _add_figures(history, self._before, self.weights.each, settings.lag, self.threads)
        if (first := step + 1 - span(settings)) in history.launches:
            adjust(history, first, self.tracker, settings, self.threads, {})

    def choose_parents(self, step: int, weight: np.ndarray) -> np.ndarray:
        self.history.waited, rng = 0, generator(self.settings.seed, "resampling", step)
        return resample(weight, len(weight), rng, independent=self.settings.resampling != "systematic")

    def advance(self, step: int, parents: np.ndarray | None) -> None:
        history, held = self.history, -self.settings.lag - 1
        # The weights before the step's reports, up to a factor.
        self._before = self.weights.each.copy() if parents is None else np.ones(len(parents))
        parents = OWN_PARENTS if parents is None else parents
        density, marks, values = self.tracker.advance(step, parents, self.threads)
        history.values, history.parents = [*history.values, values][held:], [*history.parents, parents][held:]
        lost = np.flatnonzero(marks)
        lost = lost[self.log_weight[lost] > -np.inf]
        history.resampled.append(len(parents) > 0)
        history.faults.append((len(lost), int(marks[lost[0]]) if len(lost) else 0))
        self._before[lost], density[marks != 0] = 0.0, -np.inf
        self.log_weight += density


def _add_figures(history: History, before: np.ndarray, after: np.ndarray, lag: int, threads: Executor) -> None:
    """From the weights before the step's reports and after: its own figures, and those of `lag` steps back."""
    step, size, values = len(history.figures), min(len(after), SAMPLE), history.values
    lines = history.lineages(resample(after, size, None))
    history.ancestors.append(effective_number(lines[-1]))
    jobs: list[Callable[[], np.ndarray]] = [
        lambda: describe(values[-1].take(resample(before, size, None), axis=0)),
        lambda: describe(values[-1].take(lines[0], axis=0)),
        lambda: describe(values[0].take(lines[-1], axis=0)),
    ]
    if step >= lag and step % HINDSIGHT_EVERY == 0 and min(history.ess[-lag - 1 :]) < UNEQUAL * len(after):
        pasts = zip(values[::-1], lines, strict=True)
        jobs.append(lambda: np.array([past[line[::4]].var(axis=0) for past, line in pasts]))
    forecast, filtered, smoothed, *hindsight = threads.map(lambda _, job: job(), None, jobs)
    history.figures.append(np.stack([forecast, filtered, filtered]))
    history.hindsight += hindsight
    if step >= lag:
        history.set_figures(step - lag, SMOOTHED, smoothed)


def final_figures(history: History, tracker: Tracker, settings: TrackSettings, threads: Executor) -> np.ndarray:
    """[step, kind, name, figure], with the latest steps smoothed as far as the data go."""
    history, last, ancestors = history.copy(), len(history.ess) - 1, {}
    lines = history.lineages(resample(np.exp(history.log_weight), min(settings.particles, SAMPLE), None))
    for back, line in enumerate(lines[: settings.lag]):
        history.set_figures(last - back, SMOOTHED, describe(history.values[-1 - back].take(line, axis=0)))
        ancestors[last - back] = effective_number(line)
    for first in list(history.launches):
        adjust(history, first, tracker, settings, threads, ancestors)
    history.set_figures(last, SMOOTHED, history.figures[last][FILTERED])
    return np.array(history.figures)


def uninformed_steps(history: History) -> np.ndarray:
    """For each name, the latest steps at which hindsight has, as a rule, given under a third of all it will."""
    if not history.hindsight:
        return np.zeros(history.values[0].shape[1], np.int64)
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = np.array(history.hindsight, float)
        left = np.nan_to_num(variances / variances.mean(axis=1, keepdims=True), nan=1.0).mean(axis=0)
    # A quantity that is reported directly gains little from hindsight, and is informed at once.
    return np.argmax(left[0] - left >= (left[0] - left[-1]) / 3, axis=0) * (left[-1] < 0.8 * left[0])


def _explain_collapse(history: History, tracker: Tracker, values: np.ndarray) -> str:
    model, step = tracker.model, len(history.ess)
    opening = f"{model.name}: the filter collapsed on {model.clock.label(step)}."
    if not values.size:
        fault = describe_fault(tracker.first_layout.cohorts, tracker.first_layout.system, history.faults[-1][1])
        return f"{opening} {fault}."
    found = []
    for observation in model.observations:
        report = model.reports.on_steps(observation.name, step)[step]
        means = values[tracker.names.index(f"mean({observation.name})")]
        if not np.isnan(report):
            expected = f"{means.min():,.0f} to {means.max():,.0f}"
            miss = np.abs(report - means).min() / (1 + abs(report) + np.abs(means).max())
            found.append(
                (miss, f"{observation.name} = {report:,.10g} was reported, and the particles expected {expected}")
            )
    furthest = "; ".join(text for _, text in sorted(found, reverse=True)[:MOST_NAMED])
    return f"{opening} {furthest}. Use more particles. {wider_observation(model)}".strip()
