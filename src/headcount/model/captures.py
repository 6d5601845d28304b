"""Marked individuals and their capture histories. Step 0 is the first occasion."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from headcount.errors import InputError, located
from headcount.model.agents.population import Population
from headcount.model.data.reports import Reports, place_reports
from headcount.model.files import locate, read_options
from headcount.model.schema import MAX_AGENTS, DataSection, FileSection, ModelFile
from headcount.phrases import suggest
from headcount.tables import read_table
from headcount.tables.cells import fold
from headcount.tables.histories.occasions import MAX_OCCASIONS, UNSURVEYED
from headcount.tables.histories.reading import HistoryOptions, read_histories

HISTORY_KEYS = ("groups", "covariates", "occasions", "codes", "count", "id")
# Covariates that every history has: the step of its first capture, and the code written there.
FIRST_STEP, FIRST_CODE = "first_step", "first_code"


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

    @property
    def sample_size(self) -> int:
        """The releases that a later occasion follows: the effective sample size of program MARK."""
        return int(self.released[:-1].sum())

    def take(self, rows: np.ndarray, counts: np.ndarray) -> Captures:
        return Captures(self.codes[rows], counts, self.lost[rows])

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


def refuse_history_keys(section: DataSection) -> None:
    for key in (key for key in HISTORY_KEYS if key in section.model_fields_set):
        raise InputError(f'[data] {key}: this describes capture histories. Add histories = "birds.inp", or remove it.')


def read_captures(spec: ModelFile, folder: Path, names: Collection[str]) -> tuple[Captures, Marked]:
    """`names` are those that the model uses without defining them."""
    _refuse_other_sections(spec)
    section = spec.data
    given = HistoryOptions(**{key: getattr(section, key) for key in (*HISTORY_KEYS, "where")})
    with located("[data] histories"):
        source, options = locate(section.histories, folder), read_options(section)
        found = read_histories(source, given, options, expect=names, states=spec.states)
        if found.counts.sum(dtype=float) > MAX_AGENTS:
            raise InputError(f"{found.table.name} holds over {MAX_AGENTS:,} individuals. Check its frequencies.")
    captures = Captures(found.codes, found.counts, found.lost)
    firsts = {FIRST_STEP: captures.first, FIRST_CODE: captures.first_code}
    added = {name: values.astype(float) for name, values in firsts.items() if found.table.find(name) is None}
    return captures, Marked(found.counts, found.ids, found.table, added=added | found.groups, group_levels=found.levels)


def _refuse_other_sections(spec: ModelFile) -> None:
    reasons = {
        "population": "the histories list the individuals",
        "contacts": "marked individuals are independent of each other",
        "offspring": "only marked individuals are followed",
        "drifting": 'give a parameter by = "t" instead',
    }
    for name, reason in reasons.items():
        value = getattr(spec, name)
        if getattr(value, "model_fields_set", value):
            raise InputError(f"[{name}]: this does not go with capture histories: {reason}. Remove it.")
    allowed = {*FileSection.model_fields, *HISTORY_KEYS, "histories", "where", "file"}
    for key in sorted(spec.data.model_fields_set - allowed):
        written = DataSection.model_fields[key].alias or key
        raise InputError(f"[data] {written}: this is for tables of counts, not capture histories. Remove it.")
    for state in (state for state, entry in spec.initial.items() if entry.count is not None):
        raise InputError(f"[initial] {state}: each individual starts at its own first capture. Give a probability.")
    occasions = spec.data.occasions
    names = occasions if isinstance(occasions, list | tuple) else [occasions]
    counted = type(occasions) is int and 2 <= occasions <= MAX_OCCASIONS
    if not (occasions is None or counted or (names and all(isinstance(name, str) for name in names))):
        raise InputError(
            f"[data] occasions: give their number, from 2 to {MAX_OCCASIONS:,}, or their columns in quotes, as in "
            f'["y1", "y2", "y3"], not {occasions!r:.60}.'
        )


def read_occasions(spec: ModelFile, occasions: int, folder: Path, names: Collection[str]) -> tuple[Reports, list[str]]:
    """The clock, with what `[data] file` says of each occasion, and that file's headers."""
    reports = replace(place_reports(spec, None, (), ()), steps=np.arange(occasions))
    if spec.data.file is None:
        return reports, []
    with located("[data] file"):
        if isinstance(spec.data.file, list):
            raise InputError("beside histories, give one table, with a row for each occasion.")
        table = read_table(locate(spec.data.file, folder), expect=names)
        if len(table) not in (occasions, occasions - 1):
            raise InputError(
                f"{table.name} has {len(table):,} rows. Beside histories it needs one for each of the {occasions} "
                "occasions, in order, or for each interval between them."
            )
        columns = {name: table.numbers(name) for name in names if table.find(name)}
        if not columns:
            advice = suggest(next(iter(names)), table.headers) if names else "Remove it."
            raise InputError(f"the model uses no column of {table.name}. {advice}")
        for name, values in columns.items():
            needed = np.arange(len(table) - occasions + 1, len(table))
            for row in needed[np.isnan(values[needed])][:1]:
                raise InputError(f"{table.place(row)}: {name!r} is empty. Give it for every occasion after the first.")
    columns = {name: np.append(np.full(occasions - len(table), np.nan), values) for name, values in columns.items()}
    return replace(reports, columns=columns, notes=table.notes), table.headers
