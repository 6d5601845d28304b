"""From a model to its posterior."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from headcount.arguments import one_of, whole_number
from headcount.engine.memory import require_filter_memory
from headcount.engine.progress import Progress
from headcount.engine.streams import choose_seed, generator
from headcount.errors import InputError
from headcount.inference.diagnostics import posterior_warnings
from headcount.inference.methods import METHODS
from headcount.inference.sampler import Posterior, Sampler, Settings
from headcount.likelihood.choice import MEAN_FIELD, Filter
from headcount.likelihood.tuning import FEWEST_PARTICLES
from headcount.model.fittable import Fittable
from headcount.parallel.executor import Executor
from headcount.results.fit import Fit
from headcount.results.loading import load
from headcount.results.storage.checkpointer import Checkpointer, Store, require_unchanged
from headcount.results.storage.journal import Journal
from headcount.results.storage.snapshots import Packed, Snapshot, write_snapshot
from headcount.results.storage.summary import new_summary
from headcount.results.summaries import summarise
from headcount.results.tree import DRAWS, build_tree, group, variable_name
from headcount.workflows.diagnostics import predictive_warnings
from headcount.workflows.subjects import subject_of
from headcount.workflows.subjects.base import Subject

# The prior's distribution function is then good to about 0.01, a tenth of the gap by which the data count as moving it.
PRIOR_DRAWS = 4000
LIMITS = {"ess": (10, 1e6), "chains": (1, 1000), "budget": (100, 1e9), "particles": (1, 1e9)}
# The settings that may change when a run is taken up again.
EXTENDABLE = ("ess", "budget")


def read_settings(given: Mapping[str, Any], earlier: Mapping[str, Any] | None = None) -> tuple[str, Settings]:
    """The method and its settings. What is not given is as it was in the `earlier` run, or else the default."""
    chosen = dict(earlier or {}) | {name: value for name, value in given.items() if value is not None}
    method = one_of("method", chosen.pop("method", "auto"), ("auto", *METHODS))
    chosen["seed"] = choose_seed(chosen.get("seed"))
    for name, (least, most) in LIMITS.items():
        if chosen.get(name) is not None:
            chosen[name] = whole_number(name, chosen[name], least, most)
    return method, Settings(**chosen)


def draws_to_update(earlier: Any, model: Fittable) -> np.ndarray:
    """An earlier fit's draws, as values of this model's parameters."""
    earlier, parameters = earlier if isinstance(earlier, Fit) else load(earlier), model.parameters
    if not isinstance(earlier, Fit) or earlier.summary["method"] == "mle":
        raise InputError("only a fit with a posterior can be updated. Leave out --update.")
    if set(earlier.summary["parameters"]) != set(parameters.free):
        raise InputError(
            f"the fit to update has the parameters {', '.join(earlier.summary['parameters'])}, and this model "
            f"{', '.join(parameters.free)}. Leave out --update."
        )
    columns = [earlier.draws["posterior"][variable_name(name)].to_numpy().ravel() for name in parameters.free]
    values = parameters.blank(len(columns[0]) if columns else 1)
    for name, column in zip(parameters.free, columns, strict=True):
        values[:, parameters.index[name]] = column
    return values


def open_sampler(
    subject: Subject, method: str, settings: Settings, executor: Executor, progress: Progress
) -> Sampler[Any]:
    settings = subject.settled(settings)
    if not Filter(settings.filter, 1).noiseless:
        require_filter_memory(subject.model, settings.particles or FEWEST_PARTICLES, executor.workers, paths=True)
    return subject.sampler_for(method)(subject, settings, executor, progress)


def fit(
    model: Fittable,
    method: str,
    settings: Settings,
    executor: Executor,
    progress: Progress,
    checkpointer: Checkpointer | None = None,
    earlier: Snapshot | None = None,
) -> Fit:
    subject, checkpointer = subject_of(model), checkpointer or Checkpointer()
    method = subject.best_method if method == "auto" else method
    spent, state = earlier.header["seconds"] if earlier else 0.0, None

    def store(state: Any, tasks: Mapping[str, Packed]) -> Store:
        seconds = spent + checkpointer.seconds
        return partial(write_snapshot, header=header | {"seconds": seconds}, state=state, tasks=tasks)

    finished = earlier.finished_tasks() if earlier else {}
    journal = Journal(executor, finished, lambda tasks: checkpointer.partway(store(state, tasks)))
    executor = journal if checkpointer.folder else executor
    sampler = open_sampler(subject, method, settings, executor, progress)
    header = _header(subject, method, sampler) if checkpointer.folder else {}
    if earlier is not None:
        advice = "To take in new days of data, use --update with this folder and a new --out."
        changed_data = earlier.header["identity"].get("the data") != header["identity"].get("the data")
        require_unchanged(earlier.header["identity"], header["identity"], advice * changed_data)
        state = earlier.state(sampler.state_type)
    if state is not None:
        checkpointer.reached(store(state, journal.finished))
    for state in sampler.steps(state):  # noqa: B020 - the journal stores its tasks with the latest state
        journal.end_step()
        checkpointer.reached(store(state, journal.finished))
    checkpointer.store()
    posterior = sampler.result(state)
    if earlier is None and posterior.converged:  # its seeds are this release's, and those of runs that succeeded
        posterior = replace(posterior, seeds_hold=None)
    result = _assemble(subject, method, posterior, sampler.settings, executor, progress)
    checkpointer.at_end = store(state, {})  # the tasks behind the hidden paths are of use until the report is written
    result.summary["seconds"] = round(spent + checkpointer.seconds, 2)
    result.summary["warnings"] += checkpointer.warnings
    return result


def _header(subject: Subject, method: str, sampler: Sampler[Any]) -> dict[str, Any]:
    """What a checkpoint must know beside the state: the settings, and all on which the draws depend."""
    settings = {"method": method, **vars(sampler.settings)}
    start = settings.pop("start")
    fixed = {name: value for name, value in settings.items() if name not in (*EXTENDABLE, "options")}
    fixed |= {f"the option {name}": value for name, value in sampler.options.items()}
    fixed["the fit to update"] = None if start is None else [hashlib.sha256(start.tobytes()).hexdigest()]
    header = {"settings": settings, "identity": subject.identity() | fixed}
    return json.loads(json.dumps(header, default=lambda value: getattr(value, "__qualname__", None) or str(value)))


def _assemble(
    subject: Subject, method: str, posterior: Posterior, settings: Settings, executor: Executor, progress: Progress
) -> Fit:
    model, hidden = subject.model, subject.hidden(posterior, settings, executor, progress)
    progress("Summarising", 0.0, "")
    quantities, free = model.quantities(posterior.values), model.parameters.free
    estimated = "parameters" in posterior.summary
    figures = {
        name: summarise(draws, posterior.diagnoses.get(name)) for name, draws in quantities.items() if not estimated
    }
    mean_field = posterior.choice is not None and posterior.choice.name == MEAN_FIELD
    prior = model.parameters.draw(generator(settings.seed, "prior draws"), PRIOR_DRAWS)
    effective = {name: values["ess_bulk"] for name, values in figures.items()}
    checks = [] if estimated else posterior_warnings(model.parameters, posterior.values, prior, effective)
    groups = {"posterior": quantities, "sample_stats": posterior.stats, "prior": model.quantities(prior[None])}
    tree = build_tree({name: group(draws, DRAWS) for name, draws in groups.items()} | hidden.groups | posterior.groups)
    title = f"{model.title} (mean field)" if mean_field else model.title
    warnings = [*posterior.warnings, *hidden.warnings, *checks, *predictive_warnings(model, hidden.groups)]
    own = {
        "kind": model.kind,
        "notes": [*model.notes, *hidden.notes],
        "parameters": {name: values for name, values in figures.items() if name in free},
        "derived": {name: values for name, values in figures.items() if name not in free},
        "fixed": dict(model.parameters.fixed),
        **posterior.summary,
        "sampler": posterior.account,
        "explanation": posterior.explanation,
    }
    summary = new_summary(title, method, settings.seed, posterior.converged, warnings, **own)
    return Fit(model, summary, tree, hidden.states, hidden.agents)
