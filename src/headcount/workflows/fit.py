"""From a model to its posterior."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import xarray as xr

from headcount.engine.cohorts import Cohorts
from headcount.engine.executor import Executor
from headcount.engine.streams import generator
from headcount.filters.choice import FILTERS, Filter
from headcount.filters.likelihood import Likelihood
from headcount.filters.trouble import describe_outcomes
from headcount.inference.convergence import longest_stay
from headcount.inference.pmmh import Pmmh, Settings, State
from headcount.inference.target import Progress
from headcount.inference.trace import Trace
from headcount.model import Model
from headcount.results.fit import Fit
from headcount.results.groups import report_groups
from headcount.results.hidden import Digest, agents_table, digest, join_digests, states_table
from headcount.results.summaries import FORMAT, convergence_warnings, summarise, versions
from headcount.results.tree import DRAWS, build_tree, group
from headcount.workflows.settings import one_of, whole_number

METHODS = ("auto", "pmmh")
PRIOR_DRAWS, FEWEST_PATHS = 4000, 800
PATH_TASKS_AT_ONCE, NUMBERS_PER_TASK = 16, 2_000_000
# The default budget: this many filter runs for each effective draw asked for, and at least so many.
RUNS_PER_DRAW, LEAST_BUDGET = 150, 30_000


def read_settings(
    method: str, ess: int, chains: int, budget: int | None, filter: str, particles: int | None, seed: int
) -> Settings:
    one_of("method", method, METHODS)
    ess = whole_number("ess", ess, 10, 1e6)
    return Settings(
        seed=seed,
        ess=ess,
        chains=whole_number("chains", chains, 1, 1000),
        budget=max(RUNS_PER_DRAW * ess, LEAST_BUDGET) if budget is None else whole_number("budget", budget, 100),
        filter=one_of("filter", filter, ("auto", *FILTERS)),
        particles=None if particles is None else whole_number("particles", particles, 1),
    )


def fit(model: Model, settings: Settings, executor: Executor, progress: Progress) -> Fit:
    began = time.perf_counter()
    likelihood = Likelihood(model)
    sampler = Pmmh(likelihood, settings, executor, progress)
    state = sampler.run()
    trace = state.trace
    assert trace is not None and state.moves is not None
    kept = np.arange(0, trace.length, max(trace.length * settings.chains // max(settings.ess, FEWEST_PATHS), 1))
    hidden = _find_paths(likelihood, state.moves.choice, trace, kept, settings.seed, executor, progress)
    quantities = model.quantities(trace.values)
    figures = {name: summarise(draws, state.diagnoses.get(name)) for name, draws in quantities.items()}
    notes = list(model.notes)

    stats = {"log_likelihood_estimate": trace.loglik, "lp": trace.loglik + trace.log_prior, "accepted": trace.accepted}
    prior = model.quantities(model.parameters.draw(generator(settings.seed, "prior draws"), PRIOR_DRAWS)[None])
    tree = build_tree(
        {
            "posterior": group(quantities, DRAWS),
            "sample_stats": group(stats, DRAWS),
            "prior": group(prior, DRAWS),
            **_hidden_groups(likelihood.cohorts, hidden, kept),
        }
    )
    agents = agents_table(likelihood.cohorts, hidden, np.concatenate(trace.values), notes)
    summary = {
        "format": FORMAT,
        "title": model.title,
        "method": "pmmh",
        "seed": settings.seed,
        "seconds": round(time.perf_counter() - began, 2),
        "converged": sampler.converged(state),
        "warnings": _warnings(sampler, state),
        "notes": notes,
        "parameters": {name: figures[name] for name in model.parameters.free},
        "derived": {name: figures[name] for name in model.derived_by("draw")},
        "fixed": dict(model.parameters.fixed),
        "sampler": _account(settings, state),
        "versions": versions(),
    }
    return Fit(model, summary, tree, states_table(likelihood.cohorts, hidden), agents)


def _find_paths(
    likelihood: Likelihood,
    choice: Filter,
    trace: Trace,
    kept: np.ndarray,
    seed: int,
    executor: Executor,
    progress: Progress,
) -> Digest:
    """Each draw holds the seed of its filter run, so repeating that run gives the path that belongs to it."""
    values, seeds = np.concatenate(trace.values[:, kept]), np.concatenate(trace.seeds[:, kept])
    numbers = likelihood.steps * len(likelihood.cohorts) * len(likelihood.model.flowchart)
    size = int(np.clip(NUMBERS_PER_TASK // numbers, 1, 2 * likelihood.runs_per_task(choice)))
    tasks = [(choice, values[at : at + size], seeds[at : at + size], (seed, at)) for at in range(0, len(seeds), size)]
    found: list[Digest] = []
    for first in range(0, len(tasks), PATH_TASKS_AT_ONCE):
        progress("Drawing hidden paths", first / len(tasks), "")
        found = [
            join_digests(found + executor.map(_digest_runs, likelihood, tasks[first : first + PATH_TASKS_AT_ONCE]))
        ]
    return found[0]


def _digest_runs(likelihood: Likelihood, task: tuple[Filter, np.ndarray, np.ndarray, tuple[int, int]]) -> Digest:
    seed, first = task[3]
    return digest(likelihood.paths(*task[:3]), generator(seed, "posterior predictive", first))


def _hidden_groups(cohorts: Cohorts, hidden: Digest, kept: np.ndarray) -> dict[str, xr.Dataset]:
    """The groups of posterior.nc that follow from the paths."""
    model, rows = cohorts.model, cohorts.model.reports.steps
    times = model.clock.times(np.arange(hidden.counts.shape[1]))

    def over_time(arrays: dict[str, np.ndarray], steps: Any = slice(None), **more: Any) -> xr.Dataset:
        by_chain = {name: array.reshape(-1, len(kept), *array.shape[1:])[:, :, steps] for name, array in arrays.items()}
        return group(by_chain, [*DRAWS, "time", *more], draw=kept, time=times[steps], **more)

    observed = {item.name: model.reports.columns[item.name] for item in model.observations}
    counts = {"count": hidden.counts.astype(np.int64)}
    return {
        "observed_data": group(observed, ["time"], time=times[rows]),
        "posterior_predictive": over_time(hidden.predicted, rows),
        "predictions": over_time(hidden.predicted),
        "hidden_states": over_time(counts, group=list(report_groups(cohorts)), state=list(model.states)),
        "hidden_actual": over_time(hidden.actual),
        "hidden_derived": over_time(hidden.derived),
    }


def _warnings(sampler: Pmmh, state: State) -> list[str]:
    assert state.trace is not None and state.moves is not None
    warnings, settings = [], sampler.settings
    if not sampler.converged(state):
        warnings.append(
            f"The fit has not converged within its budget of {settings.budget:,} filter runs, so do not rely on these "
            "figures. Raise --budget, or give the model firmer priors."
        )
        if state.population.power < 1:
            warnings.append("The budget ran out before the search had reached the posterior from the prior.")
        warnings += convergence_warnings(state.diagnoses, settings.ess)
    return warnings + describe_outcomes(sampler.likelihood, state.moves.choice, state.trace.outcomes)


def _account(settings: Settings, state: State) -> dict[str, Any]:
    assert state.trace is not None and state.moves is not None
    return {
        "filter": state.moves.choice.name,
        "particles": state.moves.choice.particles,
        "loglik_variance": state.pilot_variance,
        "chains": settings.chains,
        "draws": state.trace.length,
        "acceptance": float(state.trace.accepted.mean()),
        "longest_stay": longest_stay(state.trace.accepted),
        "collapsed_runs": int((state.trace.outcomes["collapse"] >= 0).sum()),
        "ess_asked": settings.ess,
        "filter_runs": state.runs,
        "budget": settings.budget,
    }
