"""Marked individuals and their capture histories. Step 0 is the first occasion."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from headcount.model.agents.population import Population, label_rows
from headcount.tables.cells import fold
from headcount.tables.histories.occasions import UNSURVEYED


@dataclass(frozen=True, eq=False)
class Captures:
    """For each row of the population. `codes` is [row, step]: 0 for not seen, from 1 for seen, or `UNSURVEYED`."""

    codes: np.ndarray
    counts: np.ndarray
    lost: np.ndarray

    @property
    def occasions(self) -> int:
        return self.codes.shape[1]

    @cached_property
    def first(self) -> np.ndarray:
        return (self.codes > 0).argmax(axis=1)

    @cached_property
    def first_code(self) -> np.ndarray:
        return self.codes[np.arange(len(self.codes)), self.first]

    @cached_property
    def last(self) -> np.ndarray:
        """The step of the last capture."""
        return self.occasions - 1 - (self.codes[:, ::-1] > 0).argmax(axis=1)

    @cached_property
    def end(self) -> np.ndarray:
        """The last step in the study."""
        return np.where(self.lost, self.last, self.occasions - 1)

    @cached_property
    def compared(self) -> np.ndarray:
        """[row, step]: the codes that the likelihood has to explain."""
        steps = np.arange(self.occasions)
        return (steps > self.first[:, None]) & (steps <= self.end[:, None]) & (self.codes != UNSURVEYED)

    def by_step(self, steps: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        """How many individuals have each step as theirs."""
        return np.bincount(steps, self.counts * among, self.occasions)

    @cached_property
    def caught(self) -> np.ndarray:
        return self.counts @ (self.codes > 0).astype(float)

    @cached_property
    def recaptured(self) -> np.ndarray:
        return self.caught - self.by_step(self.first)

    @cached_property
    def released(self) -> np.ndarray:
        return self.caught - self.by_step(self.last, self.lost)

    @cached_property
    def never_released(self) -> np.ndarray:
        """The rows that were lost on their first capture."""
        return self.lost & (self.last == self.first)

    @cached_property
    def loss_rate(self) -> np.ndarray:
        """On each occasion, the share of the recaptures that were not released."""
        return self.by_step(self.last, self.lost & ~self.never_released) / np.maximum(self.recaptured, 1)

    @property
    def sample_size(self) -> int:
        """The releases that a later occasion follows: the effective sample size of program MARK."""
        return int(self.released[:-1].sum())

    def alike(self, *traits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's number among the distinct combinations of traits; and their first rows, and their individuals."""
        labels = label_rows(traits, len(self.counts))
        return labels, np.unique(labels, return_index=True)[1], np.bincount(labels, self.counts).astype(np.int64)

    def distinct(self, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray, Captures]:
        """As `alike`, for the distinct histories of each covariate pattern, which it also returns."""
        of_row, rows, counts = self.alike(pattern, self.lost, *self.codes.T)
        return of_row, rows, Captures(self.codes[rows], counts, self.lost[rows])

    def spell(self, row: int) -> str:
        symbols = ["." if code == UNSURVEYED else str(code) for code in self.codes[row].tolist()]
        return (" " if self.codes[row].max() > 9 else "").join(symbols)


@dataclass(eq=False)
class Marked(Population):
    """Beside the file's columns are the groups, and what the first capture says."""

    added: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    # The groups' levels, in the order that the model gives them.
    group_levels: dict[str, list[str | float]] = field(default_factory=dict)

    def _added_as(self, name: str) -> str | None:
        return next((own for own in self.added if fold(own) == fold(name)), None)

    @property
    def headers(self) -> list[str]:
        return list(dict.fromkeys([*self.added, *super().headers]))

    def has(self, name: str) -> bool:
        return self._added_as(name) is not None or super().has(name)

    def column(self, name: str) -> np.ndarray:
        own = self._added_as(name)
        return super().column(name) if own is None else self.added[own]

    def levels(self, name: str) -> list[str | float]:
        return self.group_levels.get(self._added_as(name) or "") or super().levels(name)
