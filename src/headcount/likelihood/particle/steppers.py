"""A user's stepping model as a set of particles, whether it moves them one by one or all at once."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from headcount.likelihood.simulated.failures import describe_error
from headcount.model.simulator import Simulator

_LOST = object()


class Stepper(ABC):
    """One run. `problems` holds what each particle that was lost raised."""

    def __init__(self, model: Simulator, parameters: dict[str, float], seed: int) -> None:
        self.model, self.own, self.parameters = model, model.function, parameters
        self.rng, self.problems = np.random.default_rng(seed), list[str]()

    @abstractmethod
    def start(self, particles: int) -> None: ...

    @abstractmethod
    def step(self, step: int) -> None: ...

    @abstractmethod
    def observe(self) -> dict[str, np.ndarray]:
        """Each series' present value for each particle."""

    @abstractmethod
    def log_density(self, step: int, reports: dict[str, float]) -> np.ndarray:
        """By the model's own method."""

    @abstractmethod
    def keep(self, ancestors: np.ndarray) -> None:
        """`ancestors` do not fall."""

    def _observed(self, state: Any) -> Mapping[str, Any]:
        """With no method `observe`, a state that is a dict gives the series."""
        if hasattr(self.own, "observe"):
            return self.own.observe(state)
        return state if isinstance(state, Mapping) else {}

    def run_alone(self) -> dict[str, np.ndarray]:
        """A forward run of one particle."""
        seen = []
        for step in range(self.model.reports.last_step + 1):
            self.step(step) if step else self.start(1)
            seen.append(self.observe())
        return {name: np.concatenate([now[name] for now in seen]) for name in seen[0]}


class OneByOne(Stepper):
    """A particle that raises is lost, and the others go on. The last one's error ends the run."""

    def start(self, particles: int) -> None:
        self.states: list[Any] = [None] * particles
        self.states = self._each(lambda _: self.own.start(self.parameters, self.rng))

    def _each(self, action: Callable[[Any], Any]) -> list[Any]:
        results = [_LOST] * len(self.states)
        for at, state in enumerate(self.states):
            try:
                results[at] = _LOST if state is _LOST else action(state)
            except Exception as error:
                self.states[at] = _LOST
                if all(state is _LOST for state in self.states):
                    raise
                self.problems.append(describe_error(error))
        return results

    def step(self, step: int) -> None:
        moved = self._each(lambda state: self.own.step(state, self.parameters, step, self.rng))
        # A step that returns nothing has changed its state in place.
        self.states = [old if new is None else new for old, new in zip(self.states, moved, strict=True)]

    def observe(self) -> dict[str, np.ndarray]:
        seen = self._each(self._observed)
        first = next(item for item in seen if item is not _LOST)
        names = [name for name, value in first.items() if isinstance(value, Real | np.bool_)]
        return {name: np.array([np.nan if item is _LOST else item[name] for item in seen], float) for name in names}

    def log_density(self, step: int, reports: dict[str, float]) -> np.ndarray:
        logs = self._each(lambda state: float(self.own.log_density(state, self.parameters, step, reports)))
        return np.array([-np.inf if value is _LOST else value for value in logs])

    def keep(self, ancestors: np.ndarray) -> None:
        clone = getattr(self.own, "copy", copy.deepcopy)
        repeated = np.diff(ancestors, prepend=-1) == 0
        self.states = [
            clone(self.states[at]) if again else self.states[at]
            for at, again in zip(ancestors.tolist(), repeated.tolist(), strict=True)
        ]


class AllAtOnce(Stepper):
    """The state is an array, or a dict of them, with the particles on the first axis."""

    def start(self, particles: int) -> None:
        self.particles, self.state = particles, self.own.start(self.parameters, self.rng, particles)

    def step(self, step: int) -> None:
        moved = self.own.step(self.state, self.parameters, step, self.rng)
        self.state = self.state if moved is None else moved

    def observe(self) -> dict[str, np.ndarray]:
        seen = self._observed(self.state)
        return {name: np.array(value, float) for name, value in seen.items() if np.shape(value) == (self.particles,)}

    def log_density(self, step: int, reports: dict[str, float]) -> np.ndarray:
        return np.broadcast_to(self.own.log_density(self.state, self.parameters, step, reports), self.particles)

    def keep(self, ancestors: np.ndarray) -> None:
        if isinstance(self.state, Mapping):
            self.state = {name: array[ancestors] for name, array in self.state.items()}
        else:
            self.state = self.state[ancestors]


def stepper_for(model: Simulator, parameters: dict[str, float], seed: int) -> Stepper:
    return (AllAtOnce if getattr(model.function, "vectorised", False) else OneByOne)(model, parameters, seed)
