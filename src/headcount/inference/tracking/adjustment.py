"""A regression adjustment (Beaumont, Zhang and Balding, 2002) for particles that have few ancestors.

Each resampling drops some lines of descent, and precise reports soon leave only one. The smoothed values then
have no spread, and the filtered ones lack the doubt that their past should hand down. So every few steps a sample
of the particles is put by. If ancestors run short, it is run forward freely, with no resampling, and the figures
are blended with a regression on those runs' simulated reports. More particles give that less weight, and then none.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.tracking.history import (
    FILTERED,
    FORECAST,
    MEAN,
    QUANTILES,
    REGRESSED,
    SD,
    SMOOTHED,
    History,
    TrackSettings,
    describe,
)
from headcount.inference.tracking.regression import Regression
from headcount.inference.tracking.tracker import OWN_PARENTS, Tracker
from headcount.likelihood.particle.resampling import resample
from headcount.parallel.executor import Executor

# These are judgements, checked by the coverage in `benchmarks/tracking.py`.
FEWEST_RUNS, MOST_RUNS, RUNS_PER_REPORT = 256, 1024, 8
# A launch comes so many strides before the steps that it serves, to grow back the variety that resampling took.
LEAD = 2
# The regression counts as this many ancestors, and is not made from this many up.
WORTH, ENOUGH = 10.0, 100.0
# Its share is cut for the present, which the particles know far better than their past.
SHARE_OF_PRESENT = 0.5


def _stride(settings: TrackSettings) -> int:
    """The steps between launches, and the number that each serves."""
    return max(settings.lag // 3, 1)


def span(settings: TrackSettings) -> int:
    """The steps that a launch runs: until the last that it serves has all its hindsight."""
    return (LEAD + 1) * _stride(settings) + settings.lag


def _runs(settings: TrackSettings) -> int:
    """No more than the particles, so that adjusting costs at most a few times what the filter does."""
    return min(max(settings.particles, FEWEST_RUNS), MOST_RUNS)


def save_particles(history: History, tracker: Tracker, settings: TrackSettings) -> None:
    """Call before each step."""
    step = len(history.ess)
    if settings.lag and step % _stride(settings) == 0:
        chosen = resample(np.exp(history.log_weight), _runs(settings), None) if step else np.zeros(0, np.int64)
        history.launches[step] = tracker.cells(step - 1, chosen)


def adjust(
    history: History,
    first: int,
    tracker: Tracker,
    settings: TrackSettings,
    threads: Executor,
    latest: Mapping[int, float],
) -> None:
    """Use up the launch at `first`. `latest` gives the ancestors at the steps that lack their full hindsight."""
    cells, last = history.launches.pop(first), len(history.ess) - 1
    wanted, served = [], first + LEAD * _stride(settings)
    for step in range(served if first else 0, min(served + _stride(settings), last + 1)):
        now = step + settings.lag
        ancestors = history.ancestors[now] if now <= last else latest[step]
        share = WORTH / (WORTH + ancestors)
        if ancestors < ENOUGH and step < last:
            wanted.append((SMOOTHED, step, min(now, last), share))
        if ancestors < ENOUGH and now <= last:
            wanted.append((FILTERED, now, now, share * SHARE_OF_PRESENT))
            wanted.append((FORECAST, now, now - 1, share * SHARE_OF_PRESENT))
    if not wanted:
        return
    steps = range(first, max(until for _, _, until, _ in wanted) + 1)
    values, simulated, real, known_at = _run_freely(tracker, cells, steps, settings, threads)
    if not len(real) or len(simulated) < RUNS_PER_REPORT / 2 * len(real):
        return
    regression = Regression(simulated, real)
    for kind, step, until, share in wanted:
        own = values[step - first].astype(float)
        # What the reports fix exactly needs no adjusting.
        certain = (history.figures[step][min(kind, FILTERED)][:, SD] == 0) & (history.ess[step] >= WORTH)
        adjusted, figures = np.isfinite(own).all(axis=0) & ~certain, history.figures[step][kind].copy()
        posterior = regression.posterior(own[:, adjusted], int((known_at <= until).sum()))
        figures[adjusted] = _blend(figures[adjusted], describe(posterior), share, own[:, adjusted])
        history.set_figures(step, kind, figures)


def _run_freely(
    tracker: Tracker, cells: np.ndarray, steps: range, settings: TrackSettings, threads: Executor
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`values[step, run, name]`, the simulated and the real reports, and the step at which each is known."""
    model, runs, rng = tracker.model, _runs(settings), generator(settings.seed, "free runs", steps.start)
    free = tracker.for_free_runs(runs, int(rng.integers(2**63)))
    if steps.start:
        free.set_cells(steps.start - 1, cells)
    # Where there are too many reports to regress on, those of a few steps are averaged.
    most = len(model.observations) * span(settings)
    width = -(-most * RUNS_PER_REPORT // runs)
    reports = [model.reports.on_steps(item.name, model.reports.last_step) for item in model.observations]
    values, sound = [], np.ones(runs, bool)
    bins: dict[tuple[int, int], list[np.ndarray]] = {}
    for step in steps:
        _, marks, readout = free.advance(step, OWN_PARENTS, threads)
        values.append(readout[:, : len(tracker.names)])
        sound &= marks == 0
        known_at = min(step + (steps.start - step - 1) % width, steps[-1])
        for number in np.flatnonzero(tracker.layout.system.reported[step]).tolist():
            drawn = np.append(free.draw_reports(number, readout, rng), reports[number][step])
            expected = values[-1][:, len(tracker.names) - len(reports) + number]
            counts = not model.observations[number].distribution.family.continuous
            bins.setdefault((known_at, number), []).append(_straightened(drawn, expected, counts))
    table = np.reshape([np.mean(bins[key], axis=0) for key in sorted(bins)], (len(bins), runs + 1)).T
    sound &= np.isfinite(table[:-1]).all(axis=1)
    return np.array(values)[:, sound], table[:-1][sound], table[-1], np.array([known for known, _ in sorted(bins)])


def _straightened(reports: np.ndarray, expected: np.ndarray, counts: bool) -> np.ndarray:
    """What cannot be negative tends to grow by factors, so above its noise it is taken as a logarithm."""
    if counts:
        return np.arcsinh(reports / 2)
    noise = abs(reports[:-1] - expected)
    noise = noise[np.isfinite(noise) & (noise > 0)]
    return reports if (expected < 0).any() or not len(noise) else np.arcsinh(reports / (3 * np.median(noise)))


def _blend(particles: np.ndarray, regressed: np.ndarray, share: float, runs: np.ndarray) -> np.ndarray:
    """The mean and sd of the mixture, so that the bands widen where the two disagree, and their average shape."""
    blended = (1 - share) * particles + share * regressed
    gap = particles[:, MEAN] - regressed[:, MEAN]
    variance = (1 - share) * particles[:, SD] ** 2 + share * regressed[:, SD] ** 2 + share * (1 - share) * gap**2
    mean, stretch = blended[:, [MEAN]], np.sqrt(variance) / np.where(blended[:, SD] > 0, blended[:, SD], np.inf)
    seen = np.hstack([runs.T, particles[:, QUANTILES]])
    quantiles = mean + (blended[:, QUANTILES] - mean) * stretch[:, None]
    blended[:, QUANTILES] = np.clip(quantiles, seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True))
    blended[:, SD], blended[:, REGRESSED] = np.sqrt(variance), share
    return blended
