"""One replicate of a study: true values, data simulated from them, and what a fit makes of those data."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from headcount.engine.progress import silent
from headcount.engine.streams import generator
from headcount.errors import HeadcountError
from headcount.inference.convergence import diagnose
from headcount.inference.diagnostics import SEVERAL_MODES, posterior_warnings
from headcount.inference.sampler import Posterior, Settings
from headcount.model.parameters import Parameters
from headcount.parallel.executor import Serial
from headcount.results.storage.journal import Journal
from headcount.results.storage.snapshots import Packed, pack
from headcount.workflows.fit import open_sampler
from headcount.workflows.study.design import Cell
from headcount.workflows.subjects import subject_of
from headcount.workflows.subjects.base import Subject

FIGURES = ("truth", "estimate", "sd", "q2.5", "q5", "q95", "q97.5", "rank", "ess_bulk")


@dataclass(frozen=True)
class Replicate:
    """`figures` has the `FIGURES` of each quantity, unless there is a `failure` to tell of."""

    cell: int
    number: int
    figures: dict[str, list[float]]
    converged: bool = False
    several_modes: bool = False
    runs: int = 0
    failure: str = ""


@dataclass(frozen=True)
class Begun:
    """A replicate's fit so far: its sampler's latest state, if any, and the finished tasks of the step from there."""

    cell: int
    number: int
    state: Packed | None = None
    tasks: dict[str, Packed] = field(default_factory=dict)


class _DeadlineError(Exception):
    pass


def run_replicate(cells: Sequence[Cell], task: tuple[Begun, float | None]) -> Replicate | Begun:
    """To its end, or to the first task or step that ends after the deadline.

    Replicates with the same number share their seeds, so cells that differ only in the fit see the same data.
    """
    begun, deadline = task
    cell, number = cells[begun.cell], begun.number
    rng, parameters = generator(cell.settings.seed, "replicate", number), cell.model.parameters
    data_seed, fit_seed = rng.integers(2**62, size=2).tolist()
    truth = _given(parameters, cell.truth).draw(rng, 1)[0]
    try:
        subject = subject_of(subject_of(cell.model).simulated(truth, data_seed))
        posterior = _fit(subject, cell.method, replace(cell.settings, seed=fit_seed), begun, deadline)
    except HeadcountError as error:
        return Replicate(begun.cell, number, {}, failure=str(error))
    if isinstance(posterior, Begun):
        return posterior
    draws, true = cell.model.quantities(posterior.values), cell.model.quantities(truth)
    figures = {name: _figures(name, float(true[name]), draws[name], posterior, rng) for name in draws}
    warnings = []
    if "parameters" not in posterior.summary:
        effective = {name: values[-1] for name, values in figures.items()}
        warnings = posterior_warnings(parameters, posterior.values, parameters.draw(rng, 400), effective)
    modes = any(warning.startswith(SEVERAL_MODES) for warning in warnings)
    runs = posterior.account.get("filter_runs", posterior.account.get("simulations", 0))
    return Replicate(begun.cell, number, figures, bool(posterior.converged), modes, int(runs))


def _fit(subject: Subject, method: str, settings: Settings, begun: Begun, deadline: float | None) -> Posterior | Begun:
    def check(_: object = None) -> None:
        if deadline is not None and time.time() > deadline:
            raise _DeadlineError

    journal = Journal(Serial(), begun.tasks, check)
    executor = Serial() if deadline is None and not begun.tasks else journal
    sampler = open_sampler(subject, method, settings, executor, silent)
    state = begun.state and begun.state.unpack(sampler.state_type)
    try:
        for reached in sampler.steps(state):
            state = reached
            journal.end_step()
            check()
        return sampler.result(state)
    except _DeadlineError:
        return replace(begun, state=state and pack(state), tasks=journal.finished)


def _given(parameters: Parameters, values: dict[str, float]) -> Parameters:
    priors = {name: prior for name, prior in parameters.priors.items() if name not in values}
    return Parameters(parameters.names, {**parameters.fixed, **values}, priors)


def _figures(name: str, truth: float, draws: np.ndarray, posterior: Posterior, rng: np.random.Generator) -> list[float]:
    if "parameters" in posterior.summary:
        found = (posterior.summary["parameters"] | posterior.summary["derived"])[name]
        estimate, error, lower, upper = np.array([found[key] for key in ("estimate", "se", "lower", "upper")], float)
        return [truth, estimate, error, lower, math.nan, math.nan, upper, math.nan, math.nan]
    # The share of the draws below the truth, with ties broken at random.
    rank = ((draws < truth).sum() + rng.random() * ((draws == truth).sum() + 1)) / (draws.size + 1)
    effective = (posterior.diagnoses.get(name) or diagnose(draws)).ess_bulk
    quantiles = np.quantile(draws, [0.025, 0.05, 0.95, 0.975])
    return [float(value) for value in (truth, draws.mean(), draws.std(ddof=1), *quantiles, rank, effective)]
