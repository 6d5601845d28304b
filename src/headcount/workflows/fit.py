"""From a model to its posterior."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from headcount.engine.executor import Executor
from headcount.engine.streams import generator
from headcount.inference.methods import METHODS, sampler_for
from headcount.inference.sampler import Posterior, Settings
from headcount.inference.target import Progress
from headcount.results.fit import Fit
from headcount.results.summaries import FORMAT, summarise, versions
from headcount.results.tree import DRAWS, build_tree, group
from headcount.workflows.settings import one_of, whole_number
from headcount.workflows.subjects import Subject, subject_of

PRIOR_DRAWS = 4000


def read_settings(
    ess: int, chains: int, budget: int | None, filter: str, particles: int | None, seed: int, options: Mapping[str, Any]
) -> Settings:
    return Settings(
        seed=seed,
        ess=whole_number("ess", ess, 10, 1e6),
        chains=whole_number("chains", chains, 1, 1000),
        budget=None if budget is None else whole_number("budget", budget, 100),
        filter=str(filter),
        particles=None if particles is None else whole_number("particles", particles, 1),
        options=dict(options),
    )


def fit(model: Any, method: str, settings: Settings, executor: Executor, progress: Progress) -> Fit:
    began, subject = time.perf_counter(), subject_of(model)
    method = subject.best_method if one_of("method", method, ("auto", *METHODS)) == "auto" else method
    sampler = sampler_for(method)(subject, settings, executor, progress)
    state = sampler.start()
    while not sampler.finished(state):
        state = sampler.step(state)
    result = _assemble(subject, method, sampler.result(state), settings, executor, progress)
    result.summary["seconds"] = round(time.perf_counter() - began, 2)
    return result


def _assemble(
    subject: Subject, method: str, posterior: Posterior, settings: Settings, executor: Executor, progress: Progress
) -> Fit:
    model, hidden = subject.model, subject.hidden(posterior, settings, executor, progress)
    quantities, free = model.quantities(posterior.values), model.parameters.free
    figures = {name: summarise(draws, posterior.diagnoses.get(name)) for name, draws in quantities.items()}
    prior = model.quantities(model.parameters.draw(generator(settings.seed, "prior draws"), PRIOR_DRAWS)[None])
    groups = {"posterior": quantities, "sample_stats": posterior.stats, "prior": prior}
    tree = build_tree({name: group(draws, DRAWS) for name, draws in groups.items()} | hidden.groups | posterior.groups)
    summary = {
        "format": FORMAT,
        "title": model.title,
        "kind": model.kind,
        "method": method,
        "seed": settings.seed,
        "seconds": 0.0,
        "converged": posterior.converged,
        "warnings": [*posterior.warnings, *hidden.warnings],
        "notes": [*model.notes, *hidden.notes],
        "parameters": {name: figures[name] for name in free},
        "derived": {name: values for name, values in figures.items() if name not in free},
        "fixed": dict(model.parameters.fixed),
        **posterior.summary,
        "sampler": posterior.account,
        "explanation": posterior.explanation,
        "versions": versions(),
    }
    return Fit(model, summary, tree, hidden.states, hidden.agents)
