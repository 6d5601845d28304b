"""Reading scenarios, such as `beta = beta / 2 from 2020-02-05 for age >= 60`."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from headcount.errors import InputError, located
from headcount.model.clock import MAX_STEPS
from headcount.model.formulas.expressions import Expr
from headcount.model.formulas.parser import parse
from headcount.model.model import Model
from headcount.phrases import suggest
from headcount.tables import parse_time

BASELINE, MAX_SCENARIOS = "baseline", 50
FORM = 'Write it as "beta = beta / 2 from 2020-02-05 until 2020-03-01 for age >= 60"; the last three are optional.'
_QUOTED = r"\"[^\"]*\"|'[^']*'"
_TARGET = re.compile(r"\s*([^\s=\[]+(?:\[[^\]]*\])?)\s*=(?!=)(.*)", re.DOTALL)


@dataclass(frozen=True)
class Change:
    """In the moves into steps `first` to `last`, `target` has `value` for the agents who meet `condition`."""

    target: str
    value: Expr
    condition: Expr | None
    first: int
    last: int


@dataclass(frozen=True)
class Scenario:
    name: str
    text: str
    changes: tuple[Change, ...]

    @property
    def first(self) -> int:
        return min(change.first for change in self.changes)


def read_scenarios(written: Mapping[str, str | Sequence[str]], model: Model) -> list[Scenario]:
    """Each has a name, and changes in a list or between semicolons."""
    if not isinstance(written, Mapping) or len(written) > MAX_SCENARIOS:
        raise InputError(f'give up to {MAX_SCENARIOS} scenarios by name, as in {{"closure": "beta = beta / 2"}}.')
    scenarios = []
    for name, texts in written.items():
        with located(f"scenario {name!r}"):
            if not isinstance(name, str) or not name.strip() or name == BASELINE:
                raise InputError(f"a scenario needs a name, and {BASELINE!r} is the forecast with no change.")
            listed: Sequence[Any] = texts if isinstance(texts, list | tuple) else [texts]
            if not all(isinstance(text, str) for text in listed):
                raise InputError(f"a change is text. {FORM}")
            parts = [part for text in listed for part in _split(text, ";")[::2] if part]
            if not parts:
                raise InputError(f"it has no change. {FORM}")
            scenarios.append(Scenario(name, "; ".join(parts), tuple(_read_change(part, model) for part in parts)))
    return scenarios


def _split(text: str, separator: str) -> list[str]:
    """The parts with the separators between them. One inside quotes does not count."""
    parts, start = [], 0
    for found in re.finditer(rf"{_QUOTED}|({separator})", text):
        if found[1]:
            parts += [text[start : found.start()].strip(), found[1]]
            start = found.end()
    return [*parts, text[start:].strip()]


def _read_change(text: str, model: Model) -> Change:
    found = _TARGET.fullmatch(text)
    value, *rest = _split(found[2], r"\b(?:from|until|for)\b") if found else [""]
    clauses = dict(zip(rest[::2], rest[1::2], strict=True))
    if not found or not value or 2 * len(clauses) < len(rest) or not all(clauses.values()):
        raise InputError(f"cannot read {text!r}. {FORM}")
    targets = [*model.scope.definitions, *model.parameters.names, *model.reports.columns]
    if found[1] not in targets:
        raise InputError(
            f"{found[1]!r} is not a parameter, a drifting or derived quantity, or a column of the data. "
            f"{suggest(found[1], targets)}"
        )
    first = math.ceil(_position(clauses["from"], model)) if "from" in clauses else model.reports.last_step + 1
    last = math.floor(_position(clauses["until"], model)) if "until" in clauses else MAX_STEPS
    if first < 0:
        raise InputError(f"{clauses['from']} is before the model's start, {model.clock.label(0)}. Begin later.")
    if last < first:
        raise InputError(f"{text!r} ends before it begins. Without from, a change begins after the data's last row.")
    return Change(found[1], parse(value), parse(clauses["for"]) if "for" in clauses else None, first, last)


def _position(text: str, model: Model) -> float:
    position = float(model.clock.position(parse_time(text.strip("\"'"))))
    return min(max(position, -1), MAX_STEPS)
