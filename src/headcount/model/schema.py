"""The keys of a model file and the kind of value that each takes."""

from __future__ import annotations

import datetime as dt
import json
import os
import re
import typing
import unicodedata
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, ValidationError, model_validator
from pydantic_core import ErrorDetails

from headcount.errors import InputError
from headcount.phrases import suggest
from headcount.tables.formats.frames import is_frame

MAX_STATES = 200
MAX_AGENTS = 10**12
# The keys of `[data]` that describe capture histories.
HISTORY_KEYS = ("groups", "covariates", "occasions", "codes", "count", "id")


def _formula(value: Any) -> str | float:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("must be a number, or an expression in quotes")
    return value


def _moment(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | float | int | dt.date | np.generic):
        raise ValueError("must be a date such as 2020-01-21, or a number")
    return value


def _source(value: Any) -> Any:
    if isinstance(value, str | os.PathLike | Mapping) or is_frame(value):
        return value
    raise ValueError("must be a file name in quotes (or, from Python, a table)")


def _sources(value: Any) -> Any:
    return [_source(item) for item in value] if isinstance(value, list | tuple) and value else _source(value)


def _is_bare_table(value: Any) -> bool:
    return is_frame(value) or isinstance(value, os.PathLike)


def is_graph(value: Any) -> bool:
    """A NetworkX graph, a SciPy sparse matrix or an array."""
    is_like_one = hasattr(value, "adjacency") or hasattr(value, "tocoo") or isinstance(value, np.ndarray)
    return is_like_one and not is_frame(value)


def _edges(value: Any) -> Any:
    return value if is_graph(value) else _source(value)


def _one_or_more_names(value: Any) -> Any:
    if not as_list(value) or not all(isinstance(name, str) for name in as_list(value)):
        raise ValueError("must be a column name in quotes, or a list of them")
    return value


def _marks(value: Any) -> list[str | float]:
    marks = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(mark, str | int | float) for mark in marks):
        raise ValueError('must list what the file writes where there is no value, as in [-99, "<5"]')
    return marks


def _label(value: str) -> str:
    """A name that heads a column of results, which may be printed to a terminal as it is."""
    if not value.strip() or any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in value):
        raise ValueError("a name must have letters, and no control characters")
    return value


Label = Annotated[str, AfterValidator(_label)]
Names = Annotated[Any, PlainValidator(_one_or_more_names)]
Formula = Annotated[Any, PlainValidator(_formula)]
Moment = Annotated[Any, PlainValidator(_moment)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    # A value may stand for a whole section: the key that it is then given, and the test of whether it does.
    shorthand: ClassVar[tuple[str, Callable[[Any], bool]] | None] = None

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        return {cls.shorthand[0]: value} if cls.shorthand and cls.shorthand[1](value) else value


class FileSection(Section):
    """A section that reads a table, with the settings that settle an ambiguous file."""

    shorthand = "file", _is_bare_table
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: str | None = None
    starts: Literal["week", "month"] | None = None
    sheet: str | int | None = None
    names: list[str] | None = None
    missing: Annotated[Any, PlainValidator(_marks)] = None


class PopulationSection(FileSection):
    size: int | None = Field(None, ge=1, le=MAX_AGENTS)
    file: Annotated[Any, PlainValidator(_source)] = None
    id: Names = None
    count: str | None = None
    where: dict[str, Any] = {}
    columns: dict[str, Names] = {}


class ContactsSection(FileSection):
    shorthand = "edges", lambda value: is_graph(value) or _is_bare_table(value)
    within: Names = None
    edges: Annotated[Any, PlainValidator(_edges)] = None
    ends: list[str] | None = Field(None, min_length=2, max_length=2)
    weight: str | None = None
    time: str | None = None
    time_unit: Formula = None
    cycle: bool = False
    combine: Literal["once", "sum"] | None = None
    network: str | None = None
    present: Formula = None


class TimeSection(Section):
    start: Moment = None
    step: Formula = None


class InitialEntry(Section):
    probability: Formula = None
    count: Formula = None


class TransitionEntry(Section):
    probability: Formula = None
    rate: Formula = None
    after: Formula = None
    chance: Formula = None


class OffspringEntry(Section):
    probability: Formula = 1
    number: Formula = 1


class DriftEntry(Section):
    initial: Formula
    next: Formula


class ParameterEntry(Section):
    shorthand = "prior", lambda value: not isinstance(value, Mapping)
    prior: Formula
    by: Names = None


class SeriesSection(FileSection):
    """How counts are read. `[data]` sets these for all its columns, and one of them may have its own."""

    file: Annotated[Any, PlainValidator(_sources)] = None
    layout: Literal["rows", "dates-as-columns", "line-list"] | None = None
    time: Names = None
    where: dict[str, Any] = {}
    combine: Literal["sum", "mean", "first", "last"] | None = None
    convert: Literal["cumulative-to-new", "new-to-cumulative", "none"] | None = None
    baseline: float | None = Field(None, ge=0, le=MAX_AGENTS)
    negative: Literal["error", "missing", "zero", "keep"] | None = None
    falls: Literal["error", "missing", "zero", "hold", "revise", "keep"] | None = None
    zeros: Literal["keep", "missing"] | None = None
    looks_cumulative: Literal["note", "error", "ignore"] = "note"


class ColumnEntry(SeriesSection):
    shorthand = "column", lambda value: isinstance(value, str | list | tuple)
    column: Names = None


class DataSection(SeriesSection):
    first: Moment = Field(None, alias="from")
    until: Moment = None
    columns: dict[str, ColumnEntry] = {}
    every: Formula = None
    gaps: Literal["missing", "accumulate"] = "missing"
    # Capture histories.
    histories: Annotated[Any, PlainValidator(_source)] = None
    groups: dict[str, list[str | int | float]] = {}
    covariates: list[str] | None = None
    occasions: Any = None
    codes: list[str] | None = None
    count: str | None = None
    id: str | None = None


class ModelFile(Section):
    title: str = "Untitled model"
    states: list[Label] = Field(min_length=1, max_length=MAX_STATES)
    population: PopulationSection | None = None
    contacts: ContactsSection = Field(default_factory=ContactsSection.model_construct)
    time: TimeSection = Field(default_factory=TimeSection)
    initial: dict[str, InitialEntry] = {}
    transitions: dict[str, TransitionEntry] = {}
    offspring: dict[str, OffspringEntry] = {}
    drifting: dict[str, DriftEntry] = {}
    parameters: dict[str, ParameterEntry] = {}
    derived: dict[str, Formula] = {}
    data: DataSection = Field(default_factory=DataSection.model_construct)
    observations: dict[Label, Formula] = {}


def validate(keys: Mapping[str, Any]) -> ModelFile:
    try:
        return ModelFile.model_validate(keys)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the news.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(_explain(problems[0])) from None


def as_list(value: Any) -> list[Any]:
    """From a key that takes one value or several, and may be left out."""
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def split_arrow(arrow: str) -> list[str]:
    """The states in a key such as "S -> I"."""
    return re.split(r"\s*(?:-+>|\u2192)\s*", arrow.strip())


def key_path(*parts: str | int) -> str:
    """A key as the model file spells it, such as `[transitions] "S -> I".rate`."""
    section, *rest = map(str, parts)
    keys = [key if re.fullmatch(r"[\w-]+", key) else json.dumps(key, ensure_ascii=False) for key in rest]
    return section if section in ("title", "states") else f"[{section}] {'.'.join(keys)}".strip()


def _explain(problem: ErrorDetails) -> str:
    location = tuple(part for part in problem["loc"] if part != "[key]")
    if problem["type"] == "extra_forbidden":
        known = _keys_at(location[:-1])
        return f"{key_path(*location)}: unknown key. {suggest(str(location[-1]), known)}"
    place = key_path(*(location[:2] if location[0] == "parameters" and "by" not in location else location))
    if problem["type"] == "missing":
        example = ' = ["S", "I", "R"]' if location == ("states",) else ""
        return f"{place}: a key is missing. Add {location[-1]}{example}."
    if problem["type"] in ("model_type", "dict_type"):
        keys = _keys_at(location)
        form = f"with the key {' or '.join(keys)}" if keys else "of name = value lines"
        return f"{place}: this must be a table {form}, not {problem['input']!r:.60}."
    message = problem["msg"].removeprefix("Value error, ")
    return f"{place}: {message[0].lower()}{message[1:]}, not {problem['input']!r:.60}."


def _keys_at(location: tuple[str | int, ...]) -> list[str]:
    kind: Any = ModelFile
    for part in location:
        if typing.get_origin(kind) is dict:
            kind = typing.get_args(kind)[1]
        else:
            kind = kind.model_fields[part].annotation
            kind = typing.get_args(kind)[0] if type(None) in typing.get_args(kind) else kind
    return [field.alias or name for name, field in getattr(kind, "model_fields", {}).items()]
