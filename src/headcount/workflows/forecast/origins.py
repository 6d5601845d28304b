"""Where a forecast starts: equally likely pasts, each with its parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from headcount.engine.compiler.vectors import LANES
from headcount.engine.paths import Paths
from headcount.engine.progress import Progress, silent
from headcount.engine.scenarios.worlds import LatePaths, Worlds
from headcount.errors import InputError
from headcount.inference.tracking.history import effective_number
from headcount.inference.tracking.tracker import Tracker
from headcount.likelihood.particle.resampling import resample
from headcount.parallel.executor import Executor, Serial
from headcount.process.cohorts import Cohorts, find_cohorts
from headcount.results.fit import Fit
from headcount.results.hidden.paths import GROUP, StoredPaths
from headcount.results.hidden.runs import read_runs
from headcount.results.track import Track
from headcount.workflows.subjects.counts import Counts, repeat_runs
from headcount.workflows.subjects.redrawing import redraw

# Judgements: the distinct particles under which a forecast warns, and how many are resampled to start runs from.
FEWEST_PARTICLES, SAMPLED = 100, 10_000


class Origin(ABC):
    """`cohorts` are those of its paths, and hold its model."""

    cohorts: Cohorts
    mean_field = False
    notes: list[str]
    warnings: list[str]

    def require(self, worlds: Worlds) -> None:  # noqa: B027 - whole paths allow any
        """That these scenarios can be run from here."""

    @abstractmethod
    def pasts(self, places: np.ndarray) -> Paths:
        """The past at each place between 0 and 1 among all that it has."""


def origin_of(source: Any, executor: Executor | None = None, progress: Progress = silent) -> Origin:
    if not source.model.data.whole_population:
        raise InputError(f"forecast runs on a model of counts, and this is a fit to {source.model.data.noun}.")
    return TrackOrigin(source) if isinstance(source, Track) else FitOrigin(source, executor or Serial(), progress)


class FitOrigin(Origin):
    def __init__(self, fit: Fit, executor: Executor, progress: Progress) -> None:
        subject, runs = Counts(fit.model), read_runs(fit.draws, fit.model)
        self.cohorts, self.mean_field = find_cohorts(fit.model), runs.mean_field
        self.notes: list[str] = []
        self.warnings = [] if fit.converged else ["The fit has not converged, so do not rely on this forecast."]
        if fit.summary["method"] == "mle":
            self.warnings.append(
                "The parameters are held at their estimates, so the intervals are too narrow. Fit a posterior."
            )
        if runs.choice is None and not runs.selected:
            self.warnings.append(
                f"The fit by {fit.summary['method']} has learnt the parameters but not the hidden states, so each run "
                "starts from step 0 and may be far from the latest reports. To start from them, fit with pmmh or smc."
            )
        if self.mean_field:
            self.notes.append("The fit is of the mean-field model, so the intervals leave out the agents' own luck.")
        if GROUP in fit.draws:
            stored = StoredPaths(fit.draws, self.cohorts, runs.values)
            self._count, self._take = len(stored), stored.take
            return
        if runs.selected and not self.mean_field:
            reason, seed = "This fit is of format 1, which holds no hidden paths", fit.summary["seed"]
            runs, notes, warnings = redraw(runs, subject.likelihood, reason, seed, executor, progress)
            self.notes, self.warnings = self.notes + notes, self.warnings + warnings
        source = subject.source_of(runs)
        self._count, self._take = len(runs.seeds), lambda chosen: repeat_runs(source, runs.take(chosen))

    def pasts(self, places: np.ndarray) -> Paths:
        chosen, repeated = np.unique((places * self._count).astype(np.int64), return_inverse=True)
        return self._take(chosen).take(repeated)


class TrackOrigin(Origin):
    def __init__(self, track: Track) -> None:
        if track.runs:
            raise InputError(
                f"this track has several runs, such as {next(iter(track.runs))!r}. Forecast from one: name its folder "
                "inside this one, or in Python take it from track.runs."
            )
        checkpoint, tracker = track.checkpoint(), Tracker(track.model, LANES, 0)
        if checkpoint is None or not tracker.accepts(checkpoint.states.shape[1]):
            raise InputError("the last particles of this track are missing, or of another model. Run track again.")
        self.cohorts, self._lowering, self._states = tracker.layout.cohorts, tracker.layout.lowering, checkpoint.states
        self._particles = resample(np.exp(checkpoint.history.log_weight), SAMPLED, None)
        self.notes = ["The drifting quantities go on drifting, which widens the intervals quickly."]
        self.notes *= bool(track.model.drifting)
        effective = effective_number(self._particles)
        warning = f"The forecast rests on only {effective:,.0f} distinct particles. Track with more of them."
        self.warnings = [warning] * (effective < FEWEST_PARTICLES)

    def require(self, worlds: Worlds) -> None:
        model = self.cohorts.model
        for scenario in worlds.model.scenarios:
            if scenario.first <= model.reports.last_step:
                raise InputError(
                    f"scenario {scenario.name!r}: a track keeps only the present, so a change must begin after "
                    f"{model.clock.label(model.reports.last_step)}. For one in the past, forecast from a fit."
                )
        if model.contacts.growing and len(worlds.cohorts) > len(self.cohorts):
            raise InputError(
                "the track did not tell that subgroup's offspring from the others'. Track again with a derived "
                "quantity that counts it, such as count(I, age >= 60), or forecast from a fit."
            )

    def pasts(self, places: np.ndarray) -> Paths:
        model, chosen = self.cohorts.model, self._particles[(places * SAMPLED).astype(np.int64)]
        cells, now = self._states[chosen // LANES, :, chosen % LANES], model.reports.last_step
        agents, drift, totals = (self._lowering.cells.unpack(cells, name) for name in ("counts", "drift", "totals"))
        flows = np.zeros((len(chosen), now + 1, len(self.cohorts), len(model.flowchart.steps)))
        by_total = dict(zip(self._lowering.process.totals, totals.T, strict=True))
        return LatePaths(
            self.cohorts, model.parameters.blank(len(chosen)), agents, flows,
            np.repeat(drift[:, None], now + 1, axis=1), now, by_total,
        )  # fmt: skip
