"""One replicate of a study: true values, data simulated from them, and what a fit makes of those data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from headcount.engine.progress import silent
from headcount.engine.streams import generator
from headcount.errors import HeadcountError
from headcount.inference.convergence import diagnose
from headcount.inference.doubts import SEVERAL_MODES
from headcount.inference.sampler import Posterior
from headcount.model.parameters import Parameters
from headcount.parallel.executor import Serial
from headcount.workflows.fit import open_sampler
from headcount.workflows.scrutiny import posterior_warnings
from headcount.workflows.study.design import Cell
from headcount.workflows.subjects import subject_of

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


def run_replicate(cells: Sequence[Cell], task: tuple[int, int]) -> Replicate:
    """Replicates with the same number share their seeds, so cells that differ only in the fit see the same data."""
    cell, number = cells[task[0]], task[1]
    rng, parameters = generator(cell.settings.seed, "replicate", number), cell.model.parameters
    data_seed, fit_seed = rng.integers(2**62, size=2).tolist()
    truth = _given(parameters, cell.truth).draw(rng, 1)[0]
    try:
        subject = subject_of(subject_of(cell.model).simulated(truth, data_seed))
        posterior = open_sampler(subject, cell.method, replace(cell.settings, seed=fit_seed), Serial(), silent).run()
    except HeadcountError as error:
        return Replicate(*task, {}, failure=str(error))
    draws, true = cell.model.quantities(posterior.values), cell.model.quantities(truth)
    figures = {name: _figures(name, float(true[name]), draws[name], posterior, rng) for name in draws}
    doubts = []
    if "parameters" not in posterior.summary:
        effective = {name: values[-1] for name, values in figures.items()}
        doubts = posterior_warnings(parameters, posterior.values, parameters.draw(rng, 400), effective)
    modes = any(doubt.startswith(SEVERAL_MODES) for doubt in doubts)
    runs = posterior.account.get("filter_runs", posterior.account.get("simulations", 0))
    return Replicate(*task, figures, bool(posterior.converged), modes, int(runs))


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
