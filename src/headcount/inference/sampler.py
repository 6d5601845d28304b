"""What every method of `fit` is: a walk from state to state, which ends in a posterior.

A state is a frozen dataclass of arrays, numbers, text, None, and tuples, lists, dicts and dataclasses of those,
all annotated. It is never changed in place, and holds all that the run needs, so that any state can be stored
and taken up again. Random numbers are keyed by the seed and by counters in the state. The names of its fields are
stored, so renaming one needs a row in `results/storage/migration.py`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from headcount.engine.progress import Progress
from headcount.errors import InputError
from headcount.inference.convergence import Diagnosis
from headcount.likelihood.choice import Filter
from headcount.likelihood.estimator import Estimator
from headcount.model.fittable import Fittable
from headcount.parallel.executor import Executor
from headcount.phrases import suggest

State = TypeVar("State")
# The most tasks in one step, after which the state can be stored. It changes no draw of a method with a likelihood.
TASKS_PER_STEP = 64
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}


@dataclass(frozen=True)
class Settings:
    """`ess` and `budget` may have grown when a run is taken up again. A `budget` of None is the method's own."""

    seed: int
    ess: int = 400
    chains: int = 4
    budget: int | None = None
    filter: str = "auto"
    particles: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    # Draws of an earlier fit from which to start, as [draw, parameter].
    start: np.ndarray | None = None


@dataclass(frozen=True)
class Posterior:
    """What a method found. `values` are equally weighted draws, as [chain, draw, parameter]."""

    values: np.ndarray
    converged: bool
    warnings: list[str]
    # For summary.json's `sampler`; and the same in plain words, as paragraphs for the report.
    account: dict[str, Any]
    explanation: list[str]
    # Arrays of [chain, draw].
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    # Quantities left out are diagnosed as chains.
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)
    # Each draw's hidden path is that of this filter's run with this seed. With no filter it is a forward run's,
    # and with no seeds a fresh forward run's.
    choice: Filter | None = None
    seeds: np.ndarray | None = None
    # Entries to add to summary.json or to replace there, and further groups of posterior.nc, as xarray datasets.
    summary: dict[str, Any] = field(default_factory=dict)
    groups: dict[str, Any] = field(default_factory=dict)
    # For seeds that come from a state, which another release may have written: whether these draws of each chain
    # still get the runs that the method saw.
    seeds_hold: Callable[[np.ndarray], bool] | None = None


class Problem(Protocol):
    @property
    def model(self) -> Fittable: ...

    @property
    def budget_factor(self) -> int:
        """What multiplies the default budget of filter runs."""

    @property
    def likelihood(self) -> Estimator:
        """Raises an `InputError` where there is none, naming the methods that need none."""


class Sampler(ABC, Generic[State]):
    state_type: ClassVar[type]
    # The method's own options, with their defaults.
    defaults: ClassVar[Mapping[str, Any]] = {}

    def __init__(self, problem: Problem, settings: Settings, executor: Executor, progress: Progress) -> None:
        self.problem, self.settings, self.executor, self.progress = problem, settings, executor, progress
        self.model, self.options = problem.model, read_options(settings.options, self.defaults)
        self.dimension = len(self.model.parameters.free)

    @property
    def likelihood(self) -> Estimator:
        return self.problem.likelihood

    def report_sampling(self, made: str, effective: float) -> None:
        worth = f"effective sample size {effective:,.0f}" if effective else ""
        self.progress("Sampling", min(effective / self.settings.ess, 1.0), ", ".join(filter(None, [made, worth])))

    @abstractmethod
    def start(self) -> State: ...

    @abstractmethod
    def step(self, state: State) -> State:
        """Any long work in it goes to the executor in short tasks, whose results a run that is stopped can keep."""

    @abstractmethod
    def finished(self, state: State) -> bool:
        """Judged by the present settings, so that a finished run can be extended."""

    @abstractmethod
    def result(self, state: State) -> Posterior: ...

    def steps(self, state: State | None = None) -> Iterator[State]:
        """Each state after this one, or from the start, up to the last."""
        while state is None or not self.finished(state):
            state = self.start() if state is None else self.step(state)
            yield state

    def run(self) -> Posterior:
        """From start to finish, with nothing stored on the way."""
        return self.result(deque(self.steps(), maxlen=1)[0])


def read_options(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Text, as the command line gives, becomes a value of the default's type. A default of None takes anything."""
    options = dict(defaults)
    for name, value in given.items():
        if name not in defaults:
            raise InputError(f"this method has no option called {name!r}. {suggest(name, defaults)}")
        kind = type(defaults[name])
        try:
            if kind is bool:
                value = _TRUTHS[str(value).lower()]
            elif kind in (int, float):
                value = kind(str(value))
        except (KeyError, ValueError):
            expected = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
            raise InputError(f"the option {name} must be {expected}, not {value!r}.") from None
        options[name] = value
    return options
