"""How many particles a filter is given, and what a run of it costs."""

from __future__ import annotations

import math

from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import USUAL_ROUNDS
from headcount.likelihood.estimator import Estimator
from headcount.likelihood.tuning import MOST_PARTICLES

# So many bootstrap particles count as the work of a guided one. A judgement: docs/benchmarks.md has from 2 to 9.
BOOTSTRAP_PARTICLES = 4


def more_particles(choice: Filter, factor: float) -> Filter:
    """Never fewer, and no more than the most that a pilot would give."""
    particles = max(min(math.ceil(factor * choice.particles), MOST_PARTICLES), choice.particles)
    return choice if choice.noiseless else Filter(choice.name, particles)


def of_equal_work(name: str, other: Filter, fixed_particles: int | None) -> Filter:
    """The filter of that name which takes about the work of the `other`, unless the user has fixed its particles."""
    ratio = BOOTSTRAP_PARTICLES ** ((name == "bootstrap") - (other.name == "bootstrap"))
    return Filter(name, fixed_particles or min(math.ceil(ratio * other.particles), MOST_PARTICLES))


def run_work(likelihood: Estimator, choice: Filter) -> float:
    """In operations of about a nanosecond."""
    fixed, each = likelihood.work(choice, USUAL_ROUNDS)
    return fixed + each * choice.particles
