"""Runs that raised or gave no number. They are given no weight, and counted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.likelihood.outcomes import OUTCOME
from headcount.model.fittable import Fittable
from headcount.model.parameters import Parameters
from headcount.phrases import one_line

EXAMPLES_KEPT, PROBLEM_BYTES, NAMES_SHOWN = 20, 200, 12


@dataclass(frozen=True)
class Failure:
    values: np.ndarray
    seed: int
    problem: str


@dataclass(frozen=True)
class Failures:
    """Of so many `runs`, how many failed, the first few, and the least and the greatest values among them all."""

    runs: int = 0
    count: int = 0
    examples: tuple[Failure, ...] = ()
    extremes: np.ndarray | None = None

    @staticmethod
    def among(values: np.ndarray, seeds: np.ndarray, problems: Mapping[int, str]) -> Failures:
        """`problems` says what went wrong, by the run's row."""
        rows = sorted(problems)
        examples = tuple(Failure(values[row], int(seeds[row]), problems[row]) for row in rows[:EXAMPLES_KEPT])
        return Failures(len(values), len(rows), examples, _extremes(values[rows]) if rows else None)

    def __add__(self, other: Failures) -> Failures:
        extremes = [part.extremes for part in (self, other) if part.extremes is not None]
        return Failures(
            self.runs + other.runs, self.count + other.count, (self.examples + other.examples)[:EXAMPLES_KEPT],
            _extremes(np.vstack(extremes)) if extremes else None,
        )  # fmt: skip

    def first(self, parameters: Parameters) -> str:
        example = self.examples[0]
        pairs = [f"{name} = {value:.4g}" for name, value in _free(parameters, example.values).items()]
        given = ", ".join([*pairs[:NAMES_SHOWN], f"seed {example.seed}"])
        return f"The first, with {given}: {example.problem.rstrip('.')}."

    def warnings(self, parameters: Parameters, what: str = "simulations") -> list[str]:
        if self.extremes is None:
            return []
        low, high = (_free(parameters, row) for row in self.extremes)
        spans = [f"{name} from {low[name]:.4g} to {high[name]:.4g}" for name in list(low)[:NAMES_SHOWN]]
        where = f" They had {', '.join(spans)}." if spans and self.count > 1 else ""
        return [
            f"{self.count:,} of {self.runs:,} {what} failed and were given no weight, so the posterior avoids values "
            f"that fail.{where} {self.first(parameters)}"
        ]

    def summary(self, parameters: Parameters) -> dict[str, Any]:
        """The entry of summary.json."""
        examples = [
            {"parameters": _free(parameters, item.values), "seed": item.seed, "problem": item.problem}
            for item in self.examples
        ]
        return {"failures": {"runs": self.runs, "count": self.count, "examples": examples}}

    def require_some_success(self, model: Fittable) -> None:
        if self.count and self.count == self.runs:
            raise InputError(f"{model.name}: all {self.runs:,} simulations failed. {self.first(model.parameters)}")


def _extremes(values: np.ndarray) -> np.ndarray:
    return np.array([values.min(axis=0), values.max(axis=0)])


def _free(parameters: Parameters, values: np.ndarray) -> dict[str, float]:
    return {name: float(values[parameters.index[name]]) for name in parameters.free}


def describe_error(error: BaseException) -> str:
    """One short line of plain text."""
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return one_line(text[:400])


def new_outcomes(values: np.ndarray) -> np.ndarray:
    """A filter's outcomes, with room for how many simulations each made and for the first that failed."""
    more = [("runs", np.int64), ("values", float, values.shape[1:]), ("seed", np.uint64)]
    outcomes = np.zeros(len(values), [*OUTCOME.descr, *more, ("problem", f"S{PROBLEM_BYTES}")])
    outcomes["values"], outcomes["collapse"] = values, -1
    return outcomes


def note_failures(outcome: np.void, failures: Failures) -> None:
    outcome["runs"], outcome["faults"] = failures.runs, failures.count
    for example in failures.examples[:1]:
        outcome["seed"], outcome["problem"] = example.seed, example.problem.encode()


def failures_in(outcomes: np.ndarray) -> Failures:
    problems = {int(row): outcomes["problem"][row].decode(errors="ignore") for row in outcomes["faults"].nonzero()[0]}
    found = Failures.among(outcomes["values"], outcomes["seed"], problems)
    return Failures(int(outcomes["runs"].sum()), int(outcomes["faults"].sum()), found.examples, found.extremes)


def with_stand_ins(good: np.ndarray, count: int) -> np.ndarray:
    """For each of so many rows, itself if it is among the `good`, or else the next that is, or the last."""
    return good[np.minimum(np.searchsorted(good, np.arange(count)), len(good) - 1)]
