"""The likelihood at given parameter values."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from headcount.arguments import whole_number
from headcount.engine.compiler.vectors import LANES
from headcount.engine.memory import require_filter_memory
from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.filters.choice import Filter
from headcount.filters.estimator import estimate_many, log_mean
from headcount.filters.histories.likelihood import usual_simulations
from headcount.filters.tuning import choose_filter
from headcount.model.fittable import Fittable
from headcount.parallel.executor import Executor
from headcount.results.result import with_warnings
from headcount.results.storage.summary import plain
from headcount.workflows.subjects import subject_of

NOISY_VARIANCE, USUAL_PARTICLES = 3.0, 256


@dataclass(frozen=True, repr=False)
class Loglik:
    """`loglik` is the log of the mean estimate. A run that collapsed estimates a likelihood of 0, whose log is
    minus infinity; it counts in the mean, but `variance` can only be that of the others."""

    loglik: float
    standard_error: float
    variance: float
    estimates: list[float]
    collapsed: int
    seconds_per_run: float
    filter: str
    particles: int
    seed: int
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return plain(asdict(self))

    def to_text(self) -> str:
        error = f" +/- {self.standard_error:.2g}" if np.isfinite(self.standard_error) else ""
        lines = [
            f"log likelihood  {self.loglik:.3f}{error}",
            f"variance        {self.variance:.3g}",
            f"runs            {len(self.estimates):,}, of which {self.collapsed:,} collapsed",
            f"filter          {self.filter}, {self.particles:,} particles",
            f"seconds a run   {self.seconds_per_run:.3g}",
            f"seed            {self.seed}",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return with_warnings(self.to_text(), self.warnings)


def loglik(model: Fittable, filter: str, particles: int | None, repeats: int, seed: int, executor: Executor) -> Loglik:
    if particles is None:
        particles = usual_simulations(filter) if model.kind == "histories" else USUAL_PARTICLES
    particles, repeats = whole_number("particles", particles, 1), whole_number("repeats", repeats, 1, 1e7)
    likelihood, free = subject_of(model).likelihood, model.parameters.free
    if free:
        raise InputError(
            f"{model.name}: the likelihood needs a value for every parameter, and {', '.join(free)} "
            f"{'has' if len(free) == 1 else 'have'} none. Add {' '.join(f'--set {name}=...' for name in free[:8])}"
        )
    if not Filter(filter, particles).noiseless:
        require_filter_memory(model, particles, min(executor.workers, repeats))
    values = model.parameters.blank(repeats)
    name = choose_filter(likelihood, particles, values[:1], seed, executor) if filter == "auto" else filter
    choice, seeds = Filter(name, particles), run_seeds(generator(seed, "loglik"), repeats)
    likelihood.require(choice)
    # This compiles, or trains an emulator of histories, so that the runs' time leaves that out.
    likelihood.estimate(
        Filter(name, min(particles, LANES)) if model.kind == "counts" else choice, values[:0], seeds[:0]
    )
    estimates = estimate_many(likelihood, choice, values, seeds, executor)

    logs = estimates.loglik
    finite = logs[np.isfinite(logs)]
    mean, error = log_mean(logs)
    variance, error = (float((finite - finite[0]).var(ddof=1)), error) if len(finite) > 1 else (np.nan, np.nan)
    warnings = likelihood.describe_outcomes(choice, estimates.outcomes)
    advice = "Use more particles" + (", or the guided filter." if name == "bootstrap" else ".")
    if len(finite) < repeats:
        first = likelihood.describe_collapse(choice, values[0], seeds[np.isinf(logs).argmax()])
        warnings.insert(0, f"The filter collapsed in {repeats - len(finite):,} of {repeats:,} runs. {first} {advice}")
    elif variance > NOISY_VARIANCE:
        warnings.append(f"The estimates are so noisy that their mean is probably too low. {advice}")
    per_run = estimates.seconds / repeats
    return Loglik(mean, error, variance, logs.tolist(), repeats - len(finite), per_run, name, particles, seed, warnings)
