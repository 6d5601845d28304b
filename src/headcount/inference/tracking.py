"""Following a model day by day: one-step forecasts, filtered values, and fixed-lag smoothing.

After Sun, Richard, Miyoshi and Tsuzu (2022). Each step depends on the seed and the steps before it alone,
so a run that is stopped and taken up again gives what an unbroken one does.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from headcount.engine.executor import Threads
from headcount.engine.faults import describe_fault
from headcount.engine.streams import generator
from headcount.errors import RunError
from headcount.filters.tracker import Tracker
from headcount.inference.mixture import resample

KINDS = ("forecast", "filtered", "smoothed")
FIGURES = {"mean": None, "sd": None, "q5": 0.05, "q16": 0.16, "q84": 0.84, "q95": 0.95}
# For each rule: the share of effective particles under which it resamples, and the most steps that it waits.
RESAMPLING = {"systematic": (0.5, np.inf), "multinomial": (0.5, np.inf), "paper": (0.1, 15)}
# Figures come from a systematic sample of this many particles, whose own noise is far below the filter's.
SAMPLE, HINDSIGHT_EVERY = 4096, 5


@dataclass(frozen=True)
class TrackSettings:
    seed: int
    particles: int
    lag: int
    resampling: str


@dataclass
class Course:
    """What a run has found so far, and all that it needs to go on but the particles' own states."""

    log_weight: np.ndarray
    loglik: float = 0.0
    # For each step: [kind, name, figure], the effective sample size, whether it began by resampling, and the
    # particles lost to faults with the mark of one.
    figures: list[np.ndarray] = field(default_factory=list)
    ess: list[float] = field(default_factory=list)
    # The effective number of distinct ancestors, `lag` steps back, on which smoothing rests.
    ancestors: list[float] = field(default_factory=list)
    resampled: list[bool] = field(default_factory=list)
    faults: list[tuple[int, int]] = field(default_factory=list)
    # For the last `lag` + 1 steps: [particle, name], and each particle's parent.
    values: list[np.ndarray] = field(default_factory=list)
    parents: list[np.ndarray] = field(default_factory=list)
    # Now and then, [steps of hindsight, name]: the variance of one step's values.
    hindsight: list[np.ndarray] = field(default_factory=list)


def take_step(course: Course, tracker: Tracker, settings: TrackSettings, threads: Threads) -> None:
    step, size = len(course.ess), settings.particles
    parents, due = np.arange(size, dtype=np.int32), _is_due(course, settings)
    if due:
        rng, weights = generator(settings.seed, "resampling", step), np.exp(course.log_weight)
        exact = settings.resampling == "systematic"
        chosen = (
            resample(weights, size, rng)
            if exact
            else np.repeat(parents, rng.multinomial(size, weights / weights.sum()))
        )
        parents, course.log_weight = chosen.astype(np.int32), np.full(size, -np.log(size))
    density, marks, values = tracker.advance(step, parents, threads)
    lost = (marks != 0) & (course.log_weight > -np.inf)
    course.faults.append((int(lost.sum()), int(marks[lost.argmax()])))
    before = np.where(lost, -np.inf, course.log_weight)
    after = np.where(before > -np.inf, before + density, -np.inf)
    if after.max() == -np.inf:
        raise RunError(_explain_collapse(course, tracker, values[before > -np.inf].T))
    weights = np.exp(after - after.max())
    gain = after.max() + np.log(weights.sum())
    course.log_weight, course.loglik = after - gain, course.loglik + float(gain)
    course.ess.append(float(weights.sum() ** 2 / (weights @ weights)))
    course.resampled.append(due)
    course.values, course.parents = (
        [*old, new][-settings.lag - 1 :] for old, new in ((course.values, values), (course.parents, parents))
    )

    lines = lineages(course, _sample(weights))
    course.ancestors.append(float(len(lines[-1]) ** 2 / (np.bincount(lines[-1]) ** 2).sum()))
    filtered = _describe(values, lines[0])
    course.figures.append(np.stack([_describe(values, _sample(np.exp(before - before.max()))), filtered, filtered]))
    if step >= settings.lag:
        course.figures[step - settings.lag][2] = _describe(course.values[0], lines[-1])
        if step % HINDSIGHT_EVERY == 0 and min(course.ess[-settings.lag - 1 :]) < size * (1 - 1e-9):
            course.hindsight.append(
                np.array([past[line[::4]].var(axis=0) for past, line in zip(course.values[::-1], lines, strict=True)])
            )


def _is_due(course: Course, settings: TrackSettings) -> bool:
    share, longest = RESAMPLING[settings.resampling]
    weighed = [ess < settings.particles * (1 - 1e-9) for ess in course.ess]
    if not weighed or not weighed[-1]:
        return False
    since = max([weighed.index(True), *np.flatnonzero(course.resampled)])
    return bool(course.ess[-1] < share * settings.particles or len(weighed) - since >= longest)


def _sample(weights: np.ndarray) -> np.ndarray:
    reach, size = np.cumsum(weights), min(len(weights), SAMPLE)
    return np.searchsorted(reach, (np.arange(size) + 0.5) * (reach[-1] / size))


def lineages(course: Course, chosen: np.ndarray | None = None) -> list[np.ndarray]:
    """Some particles, by default a sample by weight, and their ancestors at each step back that is still held."""
    lines = [_sample(np.exp(course.log_weight)) if chosen is None else chosen]
    for parents in course.parents[:0:-1]:
        lines.append(parents.take(lines[-1]))
    return lines


def _describe(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """[name, figure], over the chosen particles."""
    values = np.ascontiguousarray(values.take(chosen, axis=0).T)
    places = [round(level * (values.shape[1] - 1)) for level in FIGURES.values() if level]
    with np.errstate(invalid="ignore"):
        moments = values.mean(axis=1, dtype=float), values.std(axis=1, dtype=float)
    return np.column_stack([*moments, np.sort(values, axis=1)[:, places]])


def final_figures(course: Course) -> np.ndarray:
    """[step, kind, name, figure], with the latest steps smoothed as far as the data go."""
    figures = np.array(course.figures)
    for back, (values, line) in enumerate(zip(course.values[::-1], lineages(course), strict=True)):
        figures[-1 - back, 2] = _describe(values, line)
    return figures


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
        return f"{opening} {describe_fault(tracker.layout.cohorts, tracker.layout.system, course.faults[-1][1])}."
    parts = []
    for observation in model.observations:
        report, means = (
            model.reports.on_steps(observation.name, step)[step],
            values[tracker.names.index(f"mean({observation.name})")],
        )
        if not np.isnan(report):
            expected = f"{means.min():,.0f} to {means.max():,.0f}"
            parts.append(f"{observation.name} = {report:,.10g} was reported, and the particles expected {expected}")
    return f"{opening} {'; '.join(parts)}. Use more particles, or a wider observation such as negative_binomial."
