"""Capture histories as the subject of a fit: their likelihood, and the fates that go with the draws."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from headcount.engine.captures.hmm import HiddenMarkov
from headcount.engine.captures.simulation import replicate
from headcount.engine.progress import Progress
from headcount.engine.streams import generator
from headcount.errors import InputError, RunError
from headcount.inference.confounding import confounding_warnings
from headcount.inference.sampler import Posterior, Settings
from headcount.likelihood.captures import HistoryLikelihood, usual_simulations
from headcount.likelihood.choice import Filter
from headcount.likelihood.simulated.failures import with_stand_ins
from headcount.model import Model
from headcount.model.formulas.expressions import Covariate, Name, find
from headcount.model.kinds.histories import histories_of
from headcount.parallel.executor import Executor
from headcount.process.cohorts import describing_columns
from headcount.results.hidden.agents import NUMBERS_AT_ONCE
from headcount.results.hidden.histories import Smoother, StateSummary
from headcount.results.hidden.m_array import m_array, poor_fit_warnings
from headcount.results.hidden.series import over_time, predictive_groups
from headcount.results.tree import DRAWS, group
from headcount.tables.formats.unpacking import keeping
from headcount.workflows.subjects.base import Hidden, Subject, thinned

if TYPE_CHECKING:
    import xarray as xr

EXACT = Filter("exact", 1)
# Judgements. The first three trade the time of smoothing a large study against noise in its bands. A history is refused
# only if it is impossible at all of 10 * `PRIOR_TRIES` draws.
FEWEST_DRAWS, USUAL_DRAWS, SMOOTHING_WORK, TASKS_AT_ONCE, PRIOR_TRIES = 100, 800, 3e7, 8, 20


class Histories(Subject):
    model: Model
    # Runs cost far less in batches, so SMC stays the faster for longer than with counts. The dippers by sex and
    # occasion converged in 8 CPU-seconds, where the chains had not in 48. The limit itself is a judgement.
    most_for_smc = 25

    def __init__(self, model: Model) -> None:
        self.model, self.captures = model, histories_of(model).captures
        # Runs are cheap here, and a model by group and occasion has many parameters to mix. The 5 is a judgement.
        self.budget_factor = 1 + len(model.parameters.free) // 5

    @cached_property
    def likelihood(self) -> HistoryLikelihood:
        if not self.captures.compared.any():
            raise InputError(f"{self.model.name}: no occasion follows any release, so there is nothing to fit.")
        likelihood = HistoryLikelihood(self.model)
        if self.model.parameters.free:
            _require_possible(likelihood)
        return likelihood

    def usual_particles(self, filter: str) -> int:
        return usual_simulations(filter)

    def settled(self, settings: Settings) -> Settings:
        """More simulations cost little here, so their number is set high and not tuned."""
        if settings.particles or settings.filter in ("auto", "exact"):
            return settings
        return replace(settings, particles=usual_simulations(settings.filter))

    def simulated(self, values: np.ndarray, seed: int) -> Model:
        """The same individuals, first captures and surveys, with histories simulated at these values."""
        model, captures = self.model, self.captures
        rows, rng = np.arange(len(captures.counts)), generator(int(seed), "simulated histories")
        individual = HiddenMarkov(model, captures.occasions)
        again = replicate(individual, captures, rows, captures.counts, values.reshape(1, -1), rng)
        order = np.argsort(again.row, kind="stable")
        codes, row = again.captures.codes[order], again.row[order]
        occasions = {f"occasion {at + 1}": np.where(code < 0, ".", code.astype(str)) for at, code in enumerate(codes.T)}
        derived = [name.name for leaf in find(Covariate, *model.derived.values()) for name in find(Name, leaf.formula)]
        by = [entry.by for entry in model.spec.parameters.values() if entry.by]
        names = [*describing_columns(model), *derived, *np.hstack([[], *by]).tolist()]
        table = {name: model.population.column(name)[row] for name in names if name != "t"}
        table["individuals alike"] = np.where(again.captures.lost, -1, 1)[order] * again.captures.counts[order]
        data = {"histories": occasions | table, "occasions": list(occasions), "count": "individuals alike"}
        if model.contacts.columns:
            data["groups"] = model.spec.data.groups
        if model.spec.data.file is not None:
            data["file"] = model.spec.data.file
        with keeping(model.files):
            return Model(model.path, set=model.overrides, **(model.given | {"data": data}))

    def hidden(self, posterior: Posterior, settings: Settings, executor: Executor, progress: Progress) -> Hidden:
        """Whatever likelihood gave the draws, the states given each draw are exact."""
        smoother = Smoother(self.likelihood)
        kept = thinned(posterior, int(np.clip(SMOOTHING_WORK // smoother.numbers_per_draw, FEWEST_DRAWS, USUAL_DRAWS)))
        values = self._possible(np.concatenate(posterior.values[:, kept]))
        size = int(np.clip(NUMBERS_AT_ONCE // smoother.numbers_per_draw, 1, 200))
        tasks = [(values[at : at + size], settings.seed, at) for at in range(0, len(values), size)]
        found: list[StateSummary] = []
        for first in range(0, len(tasks), TASKS_AT_ONCE):
            progress("Working out each individual's fate", first / len(tasks), "")
            parts = executor.map(Smoother.summarise, smoother, tasks[first : first + TASKS_AT_ONCE])
            found = [smoother.join(found + parts)]
        notes: list[str] = []
        tables = smoother.states_table(found[0], values), smoother.agents_table(found[0], values, notes)
        warnings = [
            *self.model.data.warnings,
            *confounding_warnings(self.likelihood.merged, values),
            *poor_fit_warnings(self.captures, found[0].next_seen),
        ]
        groups = _groups(smoother, found[0], kept)
        return Hidden(groups, *tables, tuple(notes), tuple(warnings))

    def _possible(self, values: np.ndarray) -> np.ndarray:
        """An approximate likelihood may accept values that rule a history out. Their neighbours stand in for them."""
        seeds = np.zeros(len(values), np.uint64)
        possible = np.flatnonzero(np.isfinite(self.likelihood.estimate(EXACT, values, seeds).loglik))
        if not len(possible):
            raise RunError(
                f"No draw explains the histories. {self.likelihood.describe_collapse(EXACT, values[0], seeds[0])}"
            )
        return values[with_stand_ins(possible, len(values))]


def _require_possible(likelihood: HistoryLikelihood) -> None:
    """A history that the model rules out, whatever the parameters, is a mistake in one or the other."""
    rng, ruled_out = generator(0, "possible histories"), np.ones(len(likelihood.tree.nodes), bool)
    for _ in range(PRIOR_TRIES):
        logs = likelihood.by_node(EXACT, likelihood.model.parameters.draw(rng, 10), np.zeros(10, np.uint64))
        ruled_out &= (logs == -np.inf).all(axis=0)
        if not ruled_out.any():
            return
    raise InputError(
        f"{likelihood.model.name}: {likelihood.describe_node(int(ruled_out.argmax()))} is impossible under the model, "
        "at every value tried. Correct the history, or the transitions and the observation."
    )


def _groups(smoother: Smoother, summary: StateSummary, draws: np.ndarray) -> dict[str, xr.Dataset]:
    """The groups of posterior.nc."""
    model, steps, counts = smoother.model, smoother.model.reports.steps, {"count": summary.counts.astype(np.int64)}
    groups = predictive_groups(model, draws, {model.observations[0].name: summary.caught.astype(np.int64)})
    labels = {"group": list(smoother.groups), "state": list(model.states)}
    groups["hidden_states"] = over_time(model, draws, steps, counts, **labels)
    if summary.next_seen.size:
        axes: dict[str, Any] = dict.fromkeys(("released", "recaptured"), model.clock.times(steps))
        replicated = summary.next_seen.reshape(-1, len(draws), len(steps), len(steps)).astype(np.int64)
        groups["recaptures"] = group({"replicated": replicated}, [*DRAWS, *axes], draw=draws, **axes)
        groups["recaptures"]["observed"] = (tuple(axes), m_array(smoother.study)[0].astype(np.int64))
    return groups
