"""Counting the simulations that fail behind a likelihood, over a method's whole run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import make_dataclass, replace
from typing import Any

from headcount.errors import RunError
from headcount.inference.sampler import Posterior, Sampler
from headcount.likelihood.simulated.failures import Failures, failures_in
from headcount.parallel.executor import Executor


class _Tally(Executor):
    def __init__(self, executor: Executor) -> None:
        self._executor, self.failures = executor, Failures()

    def each(self, function: Callable[..., Any], shared: Any, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        results = self._executor.map(function, shared, tasks)
        self.failures = sum((failures_in(result.outcomes) for result in results), self.failures)
        return enumerate(results)


class Counting(Sampler[Any]):
    """The `inner` method, whose tasks all return outcomes. `what` are the runs, as a warning calls them."""

    def __init__(self, inner: Sampler[Any], what: str) -> None:
        self.model, self.executor = inner.model, inner.executor
        self.settings, self.options = inner.settings, inner.options
        self.inner, self._what, self._tally = inner, what, _Tally(inner.executor)
        inner.executor = self._tally
        self.state_type = make_dataclass(  # type: ignore[misc]
            "State", [("inner", inner.state_type), ("failures", Failures)], frozen=True
        )

    def start(self) -> Any:
        try:
            return self.state_type(self.inner.start(), self._tally.failures)
        except RunError:
            self._tally.failures.require_some_success(self.model)
            raise

    def step(self, state: Any) -> Any:
        self._tally.failures = state.failures
        return self.state_type(self.inner.step(state.inner), self._tally.failures)

    def finished(self, state: Any) -> bool:
        return self.inner.finished(state.inner)

    def result(self, state: Any) -> Posterior:
        found, parameters = self.inner.result(state.inner), self.model.parameters
        return replace(
            found,
            warnings=[*found.warnings, *state.failures.warnings(parameters, self._what)],
            summary=found.summary | state.failures.summary(parameters),
        )
