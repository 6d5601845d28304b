"""A fit's hidden paths as it stores them: only the moves that were made, under names that any release can read.

A compartment is known by its state, its label and whether its agents are present. An arrow is known by its two ends,
the key of its rule, and its kind: a move, a class of litter, or a birth. A cohort is known by the population's rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import numpy as np

from headcount.engine.paths import Paths
from headcount.errors import InputError
from headcount.model import Model
from headcount.model.flowchart import Flowchart
from headcount.process.cohorts import Cohorts

if TYPE_CHECKING:
    import xarray as xr

GROUP = "hidden_paths"
Name = tuple[str, ...]
_COMPARTMENT = ("state", "label", "presence")
_ARROW = (*(f"{end}_{part}" for end in ("source", "target") for part in _COMPARTMENT), "rule", "kind")
_TABLES = (("initial", "compartment", _COMPARTMENT), ("flow", "arrow", _ARROW))


@dataclass(frozen=True)
class Counts:
    """The entries of a [path, step, cohort, column] array that are not 0, path by path. `names` are the columns'."""

    names: tuple[Name, ...]
    per_path: np.ndarray
    step: np.ndarray
    cohort: np.ndarray
    column: np.ndarray
    count: np.ndarray

    @staticmethod
    def of(dense: np.ndarray, names: Sequence[Name]) -> Counts:
        path, step, cohort, column = places = np.unravel_index(np.flatnonzero(dense != 0), dense.shape)
        used = np.flatnonzero(np.bincount(column, minlength=len(names)))
        per_path = np.bincount(path, minlength=len(dense))
        entries = step, cohort, np.searchsorted(used, column), dense[places]
        return Counts(tuple(names[at] for at in used.tolist()), per_path, *map(_small, entries))

    @staticmethod
    def join(parts: Sequence[Counts]) -> Counts:
        number = {name: at for at, name in enumerate(sorted({name for part in parts for name in part.names}))}
        parts = [
            replace(part, column=_small(np.array([number[name] for name in part.names], np.int64))[part.column])
            for part in parts
        ]
        arrays = (np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(Counts)[1:])
        return Counts(tuple(number), *arrays)

    def take(self, paths: np.ndarray) -> Counts:
        sizes, ends = self.per_path[paths], np.cumsum(self.per_path)[paths]
        rows = np.arange(sizes.sum()) + np.repeat(ends - np.cumsum(sizes), sizes)
        return Counts(self.names, sizes, self.step[rows], self.cohort[rows], self.column[rows], self.count[rows])

    def dense(self, steps: int, cohort_of: np.ndarray, names: Sequence[Name]) -> np.ndarray:
        """With these columns, and each cohort added to the one that `cohort_of` gives."""
        number = {name: at for at, name in enumerate(names)}
        column = np.array([number[name] for name in self.names], np.int64)[self.column]
        dense = np.zeros((len(self.per_path), steps, cohort_of.max() + 1, len(names)))
        path = np.repeat(np.arange(len(self.per_path)), self.per_path)
        np.add.at(dense, (path, self.step, cohort_of[self.cohort], column), self.count.astype(float))
        return dense


def _small(numbers: np.ndarray) -> np.ndarray:
    """In the least unsigned type that holds them, if they are whole."""
    whole = numbers.dtype.kind != "f" or bool(((numbers % 1 == 0) & (numbers >= 0) & (numbers < 2**53)).all())
    return numbers.astype(np.min_scalar_type(int(numbers.max(initial=0)))) if whole else numbers


@dataclass(frozen=True)
class SparsePaths:
    """`draws` numbers them among the fit's hidden runs. `drift` is [path, step, quantity]."""

    draws: np.ndarray
    initial: Counts
    flows: Counts
    drift: np.ndarray

    @staticmethod
    def of(paths: Paths, draws: np.ndarray) -> SparsePaths:
        chart = paths.chart
        initial = paths.initial[:, None] * chart.membership.sum(axis=1)  # a pool only sums other compartments
        counts = Counts.of(initial, compartment_names(chart)), Counts.of(paths.flows, arrow_names(chart))
        return SparsePaths(draws, *counts, paths.drift.copy())

    @staticmethod
    def join(parts: Sequence[SparsePaths]) -> SparsePaths:
        return SparsePaths(
            np.concatenate([part.draws for part in parts]), Counts.join([part.initial for part in parts]),
            Counts.join([part.flows for part in parts]), np.concatenate([part.drift for part in parts]),
        )  # fmt: skip

    @property
    def size(self) -> int:
        return len(self.initial.count) + len(self.flows.count) + self.drift.size

    def take(self, paths: np.ndarray) -> SparsePaths:
        return SparsePaths(self.draws[paths], self.initial.take(paths), self.flows.take(paths), self.drift[paths])


def compartment_names(chart: Flowchart) -> list[Name]:
    return [(item.state, item.label, "present" if item.present else "absent") for item in chart.compartments]


def arrow_names(chart: Flowchart) -> list[Name]:
    ends, names = compartment_names(chart), []
    for arrow in chart.steps:
        kind = f"litter {arrow.litter.number}" if arrow.litter else "birth" if arrow.birth else "move"
        names.append((*ends[arrow.source], *ends[arrow.target], arrow.rule.key if arrow.rule else "", kind))
    return names


def store_paths(paths: SparsePaths, cohorts: Cohorts) -> dict[str, xr.Dataset]:
    """The group of posterior.nc."""
    import xarray as xr

    model = cohorts.model
    stored = xr.Dataset(
        {"cohort": ("row", _small(cohorts.of_row)), "agents": ("row", _small(model.population.counts))},
        {"path": paths.draws, "step": np.arange(paths.drift.shape[1])},
    )
    for counts, (prefix, column, parts) in zip((paths.initial, paths.flows), _TABLES, strict=True):
        stored[f"{prefix}_entries"] = "path", counts.per_path
        for name, array in (("step", counts.step), ("cohort", counts.cohort), (column, counts.column)):
            stored[f"{prefix}_{name}"] = prefix, array
        stored[f"{prefix}_count"] = prefix, counts.count
        for at, part in enumerate(parts):
            stored.coords[f"{column}_{part}"] = column, np.array([name[at] for name in counts.names], str)
    if model.drifts:
        stored["drift"] = ("path", "step", "quantity"), paths.drift
        stored.coords["quantity"] = [drift.name for drift in model.drifts]
    return {GROUP: stored}


class StoredPaths:
    """Those of a fit, on the cohorts and the flowchart that its model has today."""

    def __init__(self, draws: xr.DataTree, cohorts: Cohorts, values: np.ndarray) -> None:
        stored, model = draws[GROUP].to_dataset(), cohorts.model
        self._values, self._steps = values, stored.sizes["step"]
        if self._steps != model.reports.last_step + 1:
            raise _mismatch(f"its data end at step {model.reports.last_step:,}, and the paths at {self._steps - 1:,}")
        if not np.array_equal(stored["agents"], model.population.counts):
            raise _mismatch("its population is another")
        of_row = stored["cohort"].to_numpy().astype(np.int64)
        self._cohort_of = np.zeros(of_row.max() + 1, np.int64)
        self._cohort_of[of_row] = cohorts.of_row
        if not np.array_equal(self._cohort_of[of_row], cohorts.of_row):
            raise _mismatch("it tells apart agents whom the fit did not")
        drifts = [drift.name for drift in model.drifts]
        if set(drifts) != set(stored["quantity"].to_numpy() if "drift" in stored else ()):
            raise _mismatch("its drifting quantities are others")
        numbers = stored["path"].to_numpy()
        drift = stored["drift"].sel(quantity=drifts).to_numpy() if drifts else np.zeros((len(numbers), self._steps, 0))
        initial, flows = (_read(stored, *table) for table in _TABLES)
        self._paths = SparsePaths(numbers, initial, flows, drift)
        self._cohorts = replace(cohorts, model=_with_room_for(model, self._paths))

    def __len__(self) -> int:
        return len(self._paths.draws)

    def take(self, chosen: np.ndarray) -> Paths:
        paths, chart = self._paths.take(chosen), self._cohorts.model.flowchart
        initial = chart.pooled(paths.initial.dense(1, self._cohort_of, compartment_names(chart))[:, 0])
        flows = paths.flows.dense(self._steps, self._cohort_of, arrow_names(chart))
        return Paths(self._cohorts, self._values[paths.draws], initial, flows, paths.drift)


def _read(stored: xr.Dataset, prefix: str, column: str, parts: Name) -> Counts:
    names = zip(*(stored[f"{column}_{part}"].to_numpy().tolist() for part in parts), strict=True)
    arrays = (stored[f"{prefix}_{name}"].to_numpy() for name in ("entries", "step", "cohort", column, "count"))
    return Counts(tuple(names), *arrays)


def _with_room_for(model: Model, paths: SparsePaths) -> Model:
    """The model, with its tables of stays and litters grown until they hold all that the paths use."""
    while True:
        chart = model.flowchart
        places = sorted(set(paths.initial.names) - set(compartment_names(chart)))
        arrows = sorted(set(paths.flows.names) - set(arrow_names(chart)))
        if not places and not arrows:
            return model
        lost = {name[-2] for name in arrows} - {name[-2] for name in arrow_names(chart)}
        if lost or len((model := model.with_room(model.room + 1)).flowchart.steps) <= len(chart.steps):
            what = min(lost) if lost else f"the state {places[0][0]}" if places else arrows[0][-2]
            raise _mismatch(f"the paths use {what}, which it has lost or changed")


def _mismatch(reason: str) -> InputError:
    return InputError(f"the model in inputs/ no longer matches the fit: {reason}. Undo the change, or fit it again.")
