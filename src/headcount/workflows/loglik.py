"""The likelihood at given parameter values."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from headcount.arguments import whole_number
from headcount.engine.memory import require_filter_memory
from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.likelihood.advice import against_collapse, against_noise
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import estimate_warm
from headcount.likelihood.levels import FEWEST_FOR_ERROR, log_mean, too_noisy
from headcount.likelihood.tuning import estimate_by_best
from headcount.model.fittable import Fittable
from headcount.parallel.executor import Executor
from headcount.results.result import with_warnings
from headcount.results.storage.summary import plain
from headcount.workflows.subjects import subject_of

# At this variance of the logs, a lognormal estimate's sd is over 4 times its mean. The cut itself is a judgement.
NOISY_VARIANCE = 3.0


@dataclass(frozen=True, repr=False)
class Loglik:
    """`loglik` is the log of the mean estimate. A run that collapsed estimates a likelihood of 0, whose log is
    minus infinity; it counts in the mean, but `variance` can only be that of the others. `standard_error` is NaN
    where the estimates are too few or too noisy for it to mean anything."""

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
        error = f" +/- {self.standard_error:.2g}"
        if np.isnan(self.standard_error):
            reason = "too few runs" if len(self.estimates) < FEWEST_FOR_ERROR else "too noisy"
            error = f" ({reason} for a standard error)" if np.isfinite(self.loglik) else ""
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
    subject = subject_of(model)
    particles = subject.usual_particles(filter) if particles is None else particles
    particles, repeats = whole_number("particles", particles, 1), whole_number("repeats", repeats, 1, 1e7)
    likelihood, free = subject.likelihood, model.parameters.free
    if free:
        raise InputError(
            f"{model.name}: the likelihood needs a value for every parameter, and {', '.join(free)} "
            f"{'has' if len(free) == 1 else 'have'} none. Add {' '.join(f'--set {name}=...' for name in free[:8])}"
        )
    if not Filter(filter, particles).noiseless:
        require_filter_memory(model, particles, min(executor.workers, repeats))
    values, seeds = model.parameters.blank(repeats), run_seeds(generator(seed, "loglik"), repeats)
    if filter == "auto":
        choice, estimates = estimate_by_best(likelihood, particles, values, seeds, seed, executor)
    else:
        choice = Filter(filter, particles)
        estimates = estimate_warm(likelihood, choice, values, seeds, executor)

    logs = estimates.loglik
    finite = logs[np.isfinite(logs)]
    mean, error = log_mean(logs)
    variance = float((finite - finite[0]).var(ddof=1)) if len(finite) > 1 else np.nan
    few, collapsed = repeats < FEWEST_FOR_ERROR, repeats - len(finite)
    if choice.noiseless and not collapsed:
        error = 0.0
    elif few or too_noisy(logs):
        error = np.nan
    warnings = likelihood.describe_outcomes(choice, estimates.outcomes)
    advice = (against_collapse if collapsed else against_noise)(likelihood, choice, compared=filter == "auto")
    if collapsed:
        first = likelihood.describe_collapse(choice, values[0], seeds[np.isinf(logs).argmax()])
        warnings.insert(0, f"The filter collapsed in {collapsed:,} of {repeats:,} runs. {first} {advice}".strip())
    elif variance > NOISY_VARIANCE or (np.isnan(error) and not few):
        lack = ", and no standard error can be given" * bool(np.isnan(error))
        warnings.append(f"The estimates are so noisy that their mean is probably too low{lack}. {advice}")
    per_run = estimates.seconds / repeats
    return Loglik(mean, error, variance, logs.tolist(), collapsed, per_run, choice.name, particles, seed, warnings)
