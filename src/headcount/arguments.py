"""Checks on the numbers and names that callers pass."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from headcount.errors import InputError
from headcount.phrases import suggest


def whole_number(name: str, value: object, least: int, most: float = 1e9) -> int:
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or not least <= value <= most:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,.0f}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise InputError(f"there is no {name} called {value!r}. {suggest(str(value), choices)}")
    return value
