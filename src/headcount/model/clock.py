"""Steps, and the times that they stand for."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.tables import format_time

MAX_STEPS = 1_000_000
_SECONDS_A_DAY = 86_400
_DAYS_IN = {"second": 1 / 86_400, "minute": 1 / 1440, "min": 1 / 1440, "hour": 1 / 24, "h": 1 / 24}
_DAYS_IN |= {"day": 1.0, "d": 1.0, "week": 7.0, "w": 7.0, "": 1.0}
_ADVERBS = {"hourly": "hour", "daily": "day", "weekly": "week"}


def parse_duration(value: str | float) -> float:
    """In days; a plain number is in days too, or in the data's own unit where time is a number."""
    text = str(value).strip().lower()
    text = _ADVERBS.get(text, text)
    found = re.fullmatch(r"(\d+(?:\.\d*)?(?:e-?\d+)?|\.\d+)?\s*([a-z]*?)s?", text)
    if found and found[2] in _DAYS_IN and (found[1] or found[2]):
        length = float(found[1] or 1) * _DAYS_IN[found[2]]
        if 1e-9 <= length <= 1e9:
            return length
    raise InputError(f'{value!r} is not a length of time. Write "6 hours", "1 day", "2 weeks" or a number above 0.')


def is_monthly(value: str | float) -> bool:
    return bool(re.fullmatch(r"(1\s*)?month(ly)?", str(value).strip().lower()))


def is_dated(times: Any) -> bool:
    return np.asarray(times).dtype.kind == "M"


def elapsed(times: Any, since: Any) -> np.ndarray:
    """Days between dates, or the difference between numbers."""
    gap = np.asarray(times) - since
    return gap / np.timedelta64(1, "D") if is_dated(times) else gap


@dataclass(frozen=True)
class Clock:
    """Step 0 is at `start`, and each step lasts `step` days, or units where time is a number."""

    start: np.datetime64 | float
    step: float

    @property
    def dated(self) -> bool:
        return is_dated(self.start)

    def times(self, steps: Any) -> np.ndarray:
        offsets = np.asarray(steps) * self.step
        if self.dated:
            return self.start + np.rint(offsets * _SECONDS_A_DAY).astype("timedelta64[s]")
        return np.round(self.start + offsets, 10)

    def labels(self, steps: Any) -> list[Any]:
        """ISO dates or numbers, all in one format."""
        times = self.times(steps)
        if not self.dated:
            return [format_time(time) for time in times]
        at_midnight = (times == times.astype("datetime64[D]")).all()
        return np.datetime_as_string(times, unit="D" if at_midnight else "s").tolist()

    def label(self, step: int) -> str:
        """A step as a message names it."""
        time = self.labels([step])[0]
        return time if self.dated else f"time {time}"

    def span(self, steps: int | None) -> str:
        """The length of so many steps, in words. None is a calendar month."""
        if steps is None:
            return "a month"
        length = steps * self.step
        if not self.dated:
            return f"{length:g}"
        amount, unit = (length, "day") if length >= 1 else (length * 24, "hour")
        return f"{amount:g} {unit}{'s' * (amount != 1)}"

    def position(self, times: Any) -> np.ndarray:
        """The steps at which `times` fall; whole numbers where they lie on a step."""
        if is_dated(times) != self.dated:
            kinds = ("a number", "a date") if is_dated(times) else ("a date", "a number")
            raise InputError(f"the model's time is {kinds[0]}, but this is {kinds[1]}. Use the same kind for both.")
        exact = elapsed(times, self.start) / self.step
        return np.where(np.abs(exact - np.rint(exact)) < 1e-6, np.rint(exact), exact)

    def whole_steps(self, length: float) -> int:
        steps = length / self.step
        if not steps <= MAX_STEPS:
            raise InputError(f"{length:g} is more than {MAX_STEPS:,} steps, the limit. Lengthen [time] step.")
        if abs(steps - round(steps)) > 1e-6 or round(steps) < 1:
            raise InputError(f"{length:g} is not a whole number of steps of {self.step:g}. Change [time] step.")
        return round(steps)
