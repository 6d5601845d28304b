"""Opening what `[data]` names. Each name may have its own settings, and names that share them are read together."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from headcount.errors import InputError, located
from headcount.model.files import locate, read_options
from headcount.model.schema import ColumnEntry, DataSection, SeriesSection, as_list, key_path
from headcount.phrases import suggest
from headcount.tables import Table
from headcount.tables.cells import fold, to_cell, to_text
from headcount.tables.corrections import Policies
from headcount.tables.opening import LINE_LIST, Timed, Wanted, all_headers, open_tables, require_where, time_tables
from headcount.tables.series import require_one_kind

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
# What is said of the observations in general is not said of the columns that they use, such as tests or weather.
_POLICIES = {field.name for field in fields(Policies)} & set(SeriesSection.model_fields)
_CHOOSING_ROWS = set(SeriesSection.model_fields) - _POLICIES - {"combine", "looks_cumulative"}


@dataclass(frozen=True, eq=False)
class Request:
    """One name that the model uses, the headers to add up for it, and the settings in force for it."""

    name: str
    headers: list[str]
    spelt_out: bool
    required: bool
    counts: bool
    settings: SeriesSection


@dataclass(frozen=True, eq=False)
class Part:
    requests: list[Request]
    tables: list[Table]
    timed: list[Timed]
    is_line_list: bool


@dataclass(frozen=True, eq=False)
class Data:
    """Tables whose rows have been chosen and timed, but not yet merged, corrected or put on the model's steps."""

    parts: list[Part]

    @property
    def headers(self) -> list[str]:
        return all_headers(table for part in self.parts for table in part.tables)

    @property
    def notes(self) -> list[str]:
        return [note for part in self.parts for table in part.tables for note in table.notes]


@dataclass(frozen=True, eq=False)
class _Group:
    """Requests that are read together, and the key that messages give for them."""

    key: str
    requests: list[Request]
    settings: SeriesSection
    own_where: Mapping[str, Any]

    @property
    def wanted(self) -> Wanted:
        return Wanted(
            required=[header for request in self.requests if request.required for header in request.headers],
            optional=[header for request in self.requests if not request.required for header in request.headers],
            spelt_out={header for request in self.requests if request.spelt_out for header in request.headers},
            time=self.settings.time,
            where=self.settings.where,
            layout=self.settings.layout,
        )

    def open(self, folder: Path) -> list[Table]:
        if self.settings.file is None:
            raise InputError('a key is missing. Add file = "counts.csv".')
        plain = [request.name for request in self.requests if request.required and not request.spelt_out]
        if self.settings.layout == LINE_LIST and len(plain) > 1:
            raise InputError(
                f"{plain[0]!r} and {plain[1]!r} would count the same rows. Give each its own dates or rows, as in "
                f'columns.{plain[1]} = {{ time = "date of death", where = {{ outcome = "died" }} }}.'
            )
        files = [locate(file, folder) for file in as_list(self.settings.file)]
        tables = open_tables(files, self.wanted, read_options(self.settings))
        require_where(tables, self.own_where)
        return tables


def read_data(
    section: DataSection, folder: Path, observed: Collection[str], counts: Collection[str], others: Collection[str]
) -> Data | None:
    """Open the observed columns, and any of `others` that the files have."""
    for name in sorted(set(section.columns) - {*observed, *others}):
        raise InputError(f"[data] columns.{name}: the model does not use {name!r}. {suggest(name, observed)}")
    if section.file is None and all(entry.file is None for entry in section.columns.values()):
        if section.model_fields_set - {"every", "time", "gaps", "columns"}:
            raise InputError('[data]: a key is missing. Add file = "counts.csv".')
        return None
    groups = _group_requests(section, observed, counts, others)
    tables = {}
    for group in groups:
        with located(group.key):
            tables[group] = group.open(folder)
    with located("[data]"):
        # Any one of the files may be that with the column, so this waits until all are open.
        require_where([table for own in tables.values() for table in own], _filters(section))
    parts = []
    for group, own in tables.items():
        with located(group.key):
            parts.append(Part(group.requests, own, time_tables(own, group.wanted), group.settings.layout == LINE_LIST))
    # A table with dates as columns has no rows to give where it labels none of the names in use.
    parts = [part for part in parts if part.timed]
    if not parts:
        raise InputError("[data]: the model uses none of the rows of its file. Add them to [observations].")
    with located("[data]"):
        require_one_kind([timed for part in parts for timed in part.timed])
    return Data(parts)


def _group_requests(
    section: DataSection, observed: Collection[str], counts: Collection[str], others: Collection[str]
) -> list[_Group]:
    shared, groups = _Group("[data]", [], section, {}), []
    for name in dict.fromkeys([*observed, *others]):
        entry = section.columns.get(name)
        request = _request(name, section, entry, name in observed, name in counts)
        if entry is not None and entry.model_fields_set & _CHOOSING_ROWS:
            groups.append(_Group(key_path("data", "columns", name), [request], request.settings, entry.where))
        else:
            shared.requests.append(request)
    may_be_used = section.file is not None and shared.requests
    if may_be_used or any(request.required for request in shared.requests) or not groups:
        return [shared, *groups]
    if section.file is not None and all(entry.file is not None for entry in section.columns.values()):
        raise InputError("[data] file: nothing is read from it, since each of columns names its own file. Remove it.")
    return groups


def _request(name: str, section: DataSection, entry: ColumnEntry | None, observed: bool, counts: bool) -> Request:
    inherited = set(SeriesSection.model_fields) - (set() if observed else _POLICIES)
    values = {key: getattr(section, key) for key in inherited}
    if entry is not None:
        values |= {key: getattr(entry, key) for key in entry.model_fields_set - {"column"}}
        values["where"] = {**_without(section.where, entry.where), **entry.where}
    settings = SeriesSection.model_construct(**values)
    with located(key_path("data", "columns", name)):
        headers = [header for form in as_list(entry and entry.column) for header in _fill(form, settings.where)]
    return Request(name, headers or [name], bool(headers), observed or entry is not None, counts, settings)


def _without(where: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    folded = set(map(fold, names))
    return {name: value for name, value in where.items() if fold(name) not in folded}


def _fill(template: str, where: Mapping[str, Any]) -> list[str]:
    """The header "({region}) Deaths" takes its region from `where`. Several regions give several headers."""
    choices = {fold(name): value if isinstance(value, list | tuple) else [value] for name, value in where.items()}
    pieces = [
        [piece] if position % 2 == 0 else choices.get(fold(piece), [f"{{{piece}}}"])
        for position, piece in enumerate(_PLACEHOLDER.split(template))
    ]
    if not all(pieces):
        raise InputError("where gives an empty list of values. Name at least one.")
    texts = [[item if isinstance(item, str) else to_text(to_cell(item)) for item in piece] for piece in pieces]
    return ["".join(parts) for parts in itertools.islice(itertools.product(*texts), 10_000)]


def _filters(section: DataSection) -> dict[str, Any]:
    """The conditions that choose rows, and do not just fill in a header."""
    templates = [template for entry in section.columns.values() for template in as_list(entry.column)]
    return _without(section.where, [name for template in templates for name in _PLACEHOLDER.findall(template)])
