"""Summary statistics: the few numbers by which simulated and real reports are compared.

A series y gives g(its total in each window of time), and its roughness, mean((second differences of g(y))^2)^(1/4).
For counts g(y) = sqrt(y + 1) - 1, which stabilises a Poisson's variance; otherwise g is the identity. They take
outputs [run, report] to [run, summary]. This set is a judgement, and is not sufficient for any model.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.likelihood.simulated.failures import Failures, describe_error
from headcount.likelihood.simulated.sources import Runs, Source
from headcount.parallel.executor import Executor
from headcount.phrases import listed

# More windows keep more of a curve's shape, but need more runs to match. Eight is a judgement.
OPTIONS = {"summaries": None, "windows": 8}
MOST_SUMMARIES = 1000
# By chance alone, one of k summaries lies beyond all of n runs with probability up to 2 k / (n + 1): 8% at n = 25 k.
RUNS_TO_JUDGE = 25


class Summaries:
    """`summaries` is "windows", "reports", or a function from a dict of series to numbers, which may have names.

    "windows" gives each series' total in each of a few stretches of time, and how rough the series is.
    """

    def __init__(self, source: Source, options: Mapping[str, Any]) -> None:
        self.source = source
        self._kind: Any = "windows" if options["summaries"] is None else options["summaries"]
        if not callable(self._kind) and self._kind not in ("windows", "reports"):
            raise InputError(
                f"the option summaries must be windows, reports or a Python function, not {self._kind!r}. To resume "
                "a run that had a function, give it again."
            )
        if options["windows"] < 1:
            raise InputError(f"the option windows must be 1 or more, not {options['windows']}.")
        self._windows = {} if callable(self._kind) else self._cut(options["windows"])
        try:
            named = self._own(source.observed) if callable(self._kind) else self._built_in(source.observed[None])
        except Exception as error:
            raise InputError(f"the summaries could not be taken of the data. {describe_error(error)}") from error
        self.names, self.observed = list(named), np.hstack([[], *named.values()])
        series_of = {label: name for name, windows in self._windows.items() for label in windows}
        # Summaries with the same number here are in the same units.
        self.units = np.unique([series_of.get(name, name) for name in self.names], return_inverse=True)[1]
        if not 0 < len(self.names) <= MOST_SUMMARIES or not np.isfinite(self.observed).all():
            raise InputError(
                f"the summaries of the data must be 1 to {MOST_SUMMARIES:,} finite numbers, not {self.observed!r:.80}."
            )

    def __len__(self) -> int:
        return len(self.names)

    def of(self, outputs: np.ndarray) -> tuple[np.ndarray, dict[int, str]]:
        """[run, summary], and what went wrong for any run that has reports but no summaries."""
        if not callable(self._kind):
            return np.column_stack(list(self._built_in(outputs).values())), {}
        found, problems = np.full((len(outputs), len(self)), np.nan), {}
        for row in np.flatnonzero(~np.isnan(outputs[:, 0])).tolist():
            try:
                named = self._own(outputs[row])
                if list(named) != self.names or not np.isfinite(list(named.values())).all():
                    raise InputError(f"they are not {len(self)} finite numbers")
                found[row] = list(named.values())
            except Exception as error:
                problems[row] = f"the summaries failed: {describe_error(error)}"
        return found, problems

    def _own(self, output: np.ndarray) -> dict[str, Any]:
        found = self._kind({name: output[place].copy() for name, place in self.source.places.items()})
        if isinstance(found, Mapping):
            return {str(name): float(value) for name, value in found.items()}
        return {f"summary {at + 1}": value for at, value in enumerate(np.ravel(np.asarray(found, float)))}

    def _cut(self, most: int) -> dict[str, dict[str, slice]]:
        """Each series' windows, by their labels."""
        windows: dict[str, dict[str, slice]] = {name: {} for name in self.source.steps}
        for name, steps in self.source.steps.items():
            times, count = self.source.model.clock.labels(steps), len(steps)
            pieces = count if self._kind == "reports" else min(most, count)
            for first, *rest in np.array_split(np.arange(count), pieces):
                label = f"{name} {times[first]} to {times[rest[-1]]}" if rest else f"{name} at {times[first]}"
                windows[name][label] = slice(first, first + 1 + len(rest))
        return windows

    def _built_in(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        named: dict[str, np.ndarray] = {}
        for name, windows in self._windows.items():
            series = outputs[:, self.source.places[name]]
            scaled = stabilised if self._kind == "windows" and self.source.spreads_like_counts(name) else np.asarray
            named |= {label: scaled(series[:, window].sum(axis=1)) for label, window in windows.items()}
            if series.shape[1] > max(len(windows), 2):
                named[f"{name} roughness"] = np.mean(np.diff(scaled(series), 2) ** 2, axis=1) ** 0.25
        return named

    def run(self, values: np.ndarray, seeds: np.ndarray) -> Runs:
        runs = self.source.run(values, seeds)
        found, problems = self.of(runs.outputs)
        more = Failures.among(values, seeds, problems)
        return Runs(found, runs.failures + Failures(0, more.count, more.examples, more.extremes))

    def run_many(self, values: np.ndarray, seeds: np.ndarray, executor: Executor) -> Runs:
        size = self.source.runs_per_task
        tasks = [(values[at : at + size], seeds[at : at + size]) for at in range(0, max(len(seeds), 1), size)]
        return Runs.join(executor.map(_run, self, tasks))

    def misfit_warnings(self, simulated: np.ndarray) -> list[str]:
        """`simulated` are the summaries of runs from the posterior."""
        if len(simulated) < RUNS_TO_JUDGE * len(self):
            return []
        beyond = (self.observed < simulated.min(axis=0)) | (self.observed > simulated.max(axis=0))
        if not beyond.any():
            return []
        return [
            f"No simulation from the posterior reaches the data's {listed(np.array(self.names)[beyond].tolist())}. The "
            "model may not suit the data, and the result then depends on the summaries chosen."
        ]


def _run(summaries: Summaries, task: tuple[np.ndarray, np.ndarray]) -> Runs:
    return summaries.run(*task)


def stabilised(counts: np.ndarray) -> np.ndarray:
    """A square root, which gives small and large counts a like spread, carried smoothly through 0."""
    return np.sign(counts) * (np.sqrt(np.abs(counts) + 1) - 1)
