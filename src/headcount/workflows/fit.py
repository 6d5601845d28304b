"""From a model to its posterior."""

from __future__ import annotations

import time
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from headcount.engine.executor import Executor
from headcount.engine.paths import Paths, read_paths
from headcount.engine.simulator import draw_reports
from headcount.engine.streams import generator
from headcount.filters.likelihood import FILTERS, Likelihood
from headcount.filters.trouble import describe_outcomes
from headcount.inference.convergence import longest_stay
from headcount.inference.pmmh import Pmmh, Settings, State
from headcount.inference.target import Progress
from headcount.model import Model
from headcount.results.fit import FORMAT, Fit
from headcount.results.groups import report_groups
from headcount.results.hidden import agents_table, states_table
from headcount.results.summaries import convergence_warnings, summarise
from headcount.results.tree import DRAWS, build_tree, group
from headcount.workflows.settings import one_of, whole_number

METHODS = ("auto", "pmmh")
PRIOR_DRAWS = 4000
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
    progress("Summarising", 0.0, "")
    trace = state.trace
    assert trace is not None and state.moves is not None
    kept = np.arange(0, trace.length, trace.path_stride)
    values = trace.values[:, kept].reshape(settings.chains * len(kept), -1)
    paths = read_paths(likelihood.cohorts, values, np.concatenate(trace.paths))
    quantities = model.quantities(trace.values)
    figures = {name: summarise(draws, state.diagnoses.get(name)) for name, draws in quantities.items()}
    notes = list(model.notes)

    hidden, states = _hidden_groups(paths, kept, settings)
    stats = {
        "log_likelihood_estimate": trace.loglik,
        "lp": trace.loglik + trace.log_prior,
        "accepted": trace.accepted,
    }
    prior = model.quantities(model.parameters.draw(generator(settings.seed, "prior draws"), PRIOR_DRAWS)[None])
    tree = build_tree(
        {
            "posterior": group(quantities, DRAWS),
            "sample_stats": group(stats, DRAWS),
            "prior": group(prior, DRAWS),
            **hidden,
        }
    )
    agents = agents_table(paths, notes)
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
        "versions": {name: version(name) for name in ("headcount", "numpy", "numba", "scipy")},
    }
    return Fit(model, summary, tree, states, agents)


def _hidden_groups(paths: Paths, kept: np.ndarray, settings: Settings) -> tuple[dict[str, xr.Dataset], Any]:
    """The groups of posterior.nc that follow from the paths, and the table of states."""
    model, groups = paths.cohorts.model, report_groups(paths.cohorts)
    times, reports = model.clock.times(np.arange(paths.last_step + 1)), model.reports

    def by_chain(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: array.reshape(settings.chains, len(kept), *array.shape[1:]) for name, array in arrays.items()}

    counts = np.array(list(groups.values()), float) @ paths.counts
    derived = {name: paths.by_step(expr) for name, expr in model.derived_by("step").items()}
    rng = generator(settings.seed, "posterior predictive")
    predicted = {item.name: draw_reports(paths, item, rng) for item in model.observations}
    actual = {item.name: paths.by_step(item.tallies[0]) for item in model.observations if len(item.tallies) == 1}
    observed = {item.name: reports.columns[item.name] for item in model.observations}
    datasets = {
        "observed_data": group(observed, ["time"], time=times[reports.steps]),
        "posterior_predictive": group(
            by_chain({name: draws[:, reports.steps] for name, draws in predicted.items()}),
            [*DRAWS, "time"], draw=kept, time=times[reports.steps],
        ),
        "predictions": group(by_chain(predicted), [*DRAWS, "time"], draw=kept, time=times),
        "hidden_states": group(
            by_chain({"count": counts.astype(np.int64)}), [*DRAWS, "time", "group", "state"],
            draw=kept, time=times, group=list(groups), state=list(model.states),
        ),
        "hidden_actual": group(by_chain(actual), [*DRAWS, "time"], draw=kept, time=times),
        "hidden_derived": group(by_chain(derived), [*DRAWS, "time"], draw=kept, time=times),
    }  # fmt: skip
    return datasets, states_table(paths, counts, list(groups), derived)


def _warnings(sampler: Pmmh, state: State) -> list[str]:
    assert state.trace is not None
    warnings, settings = [], sampler.settings
    if not sampler.converged(state):
        warnings.append(
            f"The fit has not converged within its budget of {settings.budget:,} filter runs, so do not rely on these "
            "figures. Raise --budget, or give the model firmer priors."
        )
        if state.population.power < 1:
            warnings.append("The budget ran out before the search had reached the posterior from the prior.")
        warnings += convergence_warnings(state.diagnoses, settings.ess)
    return warnings + describe_outcomes(sampler.likelihood, state.trace.outcomes)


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
