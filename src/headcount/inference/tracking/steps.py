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
from headcount.inference.tracking.course import (
    FILTERED,
    SMOOTHED,
    Course,
    TrackSettings,
    describe,
    effective_number,
    sample,
)
from headcount.inference.tracking.free_runs import mend, put_by, span
from headcount.inference.tracking.tracker import OWN_PARENTS, Tracker
from headcount.inference.weights import resample
from headcount.likelihood.advice import wider_observation
from headcount.likelihood.diagnostics import MOST_NAMED
from headcount.parallel.executor import Executor

# For each rule: the share of effective particles under which it resamples, and the most steps that it waits.
RESAMPLING = {"systematic": (0.5, np.inf), "multinomial": (0.5, np.inf), "paper": (0.1, 15)}
# Figures come from a systematic sample of this many particles, whose own noise is far below the filter's.
SAMPLE, HINDSIGHT_EVERY = 4096, 5
# An effective share of the particles from which their weights count as equal.
ALL = 1 - 1e-9


class CollapseError(RunError):
    """No particle could have given a report."""


def take_step(course: Course, tracker: Tracker, settings: TrackSettings, threads: Executor) -> None:
    step, lag = len(course.ess), settings.lag
    put_by(course, tracker, settings)
    parents = _resample(course, settings) if _is_due(course, settings) else OWN_PARENTS
    density, marks, values = tracker.advance(step, parents, threads)
    before, after = _weigh(course, tracker, density, marks, values)
    course.resampled.append(len(parents) > 0)
    course.waited += bool(course.waited or course.ess[-1] < ALL * settings.particles)
    course.values, course.parents = [*course.values, values][-lag - 1 :], [*course.parents, parents][-lag - 1 :]
    _add_figures(course, before, after, lag, threads)
    if (first := step + 1 - span(settings)) in course.launches:
        mend(course, first, tracker, settings, threads, {})


def _add_figures(course: Course, before: np.ndarray, after: np.ndarray, lag: int, threads: Executor) -> None:
    """From the weights before the step's reports and after: its own figures, and those of `lag` steps back."""
    step, size, values = len(course.figures), min(len(after), SAMPLE), course.values
    lines = course.lineages(sample(after, size))
    course.ancestors.append(effective_number(lines[-1]))
    jobs: list[Callable[[], np.ndarray]] = [
        lambda: describe(values[-1].take(sample(before, size), axis=0)),
        lambda: describe(values[-1].take(lines[0], axis=0)),
        lambda: describe(values[0].take(lines[-1], axis=0)),
    ]
    if step >= lag and step % HINDSIGHT_EVERY == 0 and min(course.ess[-lag - 1 :]) < ALL * len(after):
        pasts = zip(values[::-1], lines, strict=True)
        jobs.append(lambda: np.array([past[line[::4]].var(axis=0) for past, line in pasts]))
    forecast, filtered, smoothed, *hindsight = threads.map(lambda _, job: job(), None, jobs)
    course.figures.append(np.stack([forecast, filtered, filtered]))
    course.hindsight += hindsight
    if step >= lag:
        course.set_figures(step - lag, SMOOTHED, smoothed)


def _is_due(course: Course, settings: TrackSettings) -> bool:
    share, longest = RESAMPLING[settings.resampling]
    if not course.ess or course.ess[-1] >= ALL * settings.particles:
        return False
    return course.ess[-1] < share * settings.particles or course.waited >= longest


def _resample(course: Course, settings: TrackSettings) -> np.ndarray:
    """Returns each particle's parent, in rising order."""
    size, weights = settings.particles, np.exp(course.log_weight)
    rng = generator(settings.seed, "resampling", len(course.ess))
    course.log_weight, course.waited = np.full(size, -np.log(size)), 0
    if settings.resampling == "systematic":
        return resample(weights, size, rng).astype(np.int32)
    return np.repeat(np.arange(size, dtype=np.int32), rng.multinomial(size, weights / weights.sum()))


def _weigh(
    course: Course, tracker: Tracker, density: np.ndarray, marks: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take in the step's reports. Returns the weights before them and after, each up to a factor."""
    before, fault = course.log_weight, (0, 0)
    if marks.any():
        lost = (marks != 0) & (before > -np.inf)
        fault = int(lost.sum()), int(marks[lost.argmax()])
        before, density = np.where(marks != 0, -np.inf, before), np.where(marks != 0, 0, density)
    course.faults.append(fault)
    after = before + density
    highest = after.max()
    if highest == -np.inf:
        raise CollapseError(_explain_collapse(course, tracker, values[before > -np.inf].T))
    weights = np.exp(after - highest)
    total = weights.sum()
    gain = highest + np.log(total)
    course.log_weight, course.loglik = after - gain, course.loglik + float(gain)
    # Not a dot product, whose rounding would depend on the threads of the linear algebra library.
    course.ess.append(float(total**2 / (weights * weights).sum()))
    return np.exp(before - before.max()), weights


def final_figures(course: Course, tracker: Tracker, settings: TrackSettings, threads: Executor) -> np.ndarray:
    """[step, kind, name, figure], with the latest steps smoothed as far as the data go."""
    course, last, ancestors = course.copy(), len(course.ess) - 1, {}
    lines = course.lineages(sample(np.exp(course.log_weight), min(settings.particles, SAMPLE)))
    for back, line in enumerate(lines[: settings.lag]):
        course.set_figures(last - back, SMOOTHED, describe(course.values[-1 - back].take(line, axis=0)))
        ancestors[last - back] = effective_number(line)
    for first in list(course.launches):
        mend(course, first, tracker, settings, threads, ancestors)
    course.set_figures(last, SMOOTHED, course.figures[last][FILTERED])
    return np.array(course.figures)


def uninformed_steps(course: Course) -> np.ndarray:
    """For each name, the latest steps at which hindsight has, as a rule, given under a third of all it will."""
    if not course.hindsight:
        return np.zeros(course.values[0].shape[1], np.int64)
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = np.array(course.hindsight, float)
        left = np.nan_to_num(variances / variances.mean(axis=1, keepdims=True), nan=1.0).mean(axis=0)
    # A quantity that is reported directly gains little from hindsight, and is informed at once.
    return np.argmax(left[0] - left >= (left[0] - left[-1]) / 3, axis=0) * (left[-1] < 0.8 * left[0])


def _explain_collapse(course: Course, tracker: Tracker, values: np.ndarray) -> str:
    model, step = tracker.model, len(course.ess)
    opening = f"{model.name}: the filter collapsed on {model.clock.label(step)}."
    if not values.size:
        fault = describe_fault(tracker.first_layout.cohorts, tracker.first_layout.system, course.faults[-1][1])
        return f"{opening} {fault}."
    found = []
    for observation in model.observations:
        report, means = (
            model.reports.on_steps(observation.name, step)[step],
            values[tracker.names.index(f"mean({observation.name})")],
        )
        if not np.isnan(report):
            expected = f"{means.min():,.0f} to {means.max():,.0f}"
            miss = np.abs(report - means).min() / (1 + abs(report) + np.abs(means).max())
            found.append(
                (miss, f"{observation.name} = {report:,.10g} was reported, and the particles expected {expected}")
            )
    furthest = "; ".join(text for _, text in sorted(found, reverse=True)[:MOST_NAMED])
    return f"{opening} {furthest}. Use more particles. {wider_observation(model)}".strip()
