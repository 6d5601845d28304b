"""The clock, the data on its steps, and the interval that each report covers."""

import ast
from collections import Counter

import numpy as np
import pandas as pd

from reference.expressions import nodes, terms

DAY, EPOCH = pd.Timedelta(days=1), pd.Timestamp("1970-01-01")
DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
MONTH = "1 month"


def moment(time):
    """A number as it is, and a date in days."""
    return (pd.Timestamp(time) - EPOCH) / DAY if isinstance(time, str) else float(time)


def duration(length):
    if not isinstance(length, str):
        return float(length)
    *number, unit = length.split()
    return float(number[0] if number else 1) * DAYS[unit.removesuffix("s")]


def _before(time, interval):
    if interval != MONTH:
        return time - interval
    date = EPOCH + time * DAY
    return (date - (pd.offsets.MonthEnd() if date.is_month_end else pd.DateOffset(months=1)) - EPOCH) / DAY


class Reports:
    def __init__(self, keys):
        data, clock, derived = keys.get("data", {}), keys.get("time", {}), keys.get("derived", {})
        columns = dict(data.get("file", {}))
        written = list(columns.pop(data.get("time"), []))
        self.times, self.dated = np.array([moment(time) for time in written]), any(isinstance(t, str) for t in written)
        self.columns = {name: np.array(values, float) for name, values in columns.items()}
        self.step, self.accumulate = duration(clock.get("step", 1)), data.get("gaps") == "accumulate"

        observations = keys.get("observations", {})
        self.intervals = {name: self._interval(name, data.get("every")) for name in observations}
        self.only_weights = {
            name
            for name, source in observations.items()
            if any(isinstance(node, ast.Name) and node.id == name for node in nodes(source, derived))
        }
        if "start" in clock or not written:
            self.start = moment(clock.get("start", 0))
        else:
            flows = [name for name, source in observations.items() if terms([source], derived, "entered")]
            first = [name for name in flows if not np.isnan(self.columns[name][0])]
            self.start = min([self.times[0], *(_before(self.times[0], self.intervals[name]) for name in first)])
        self.steps = np.rint(self.step_of(self.times)).astype(int)
        self.last_step = int(max(self.steps, default=0))

    def _interval(self, name, every):
        if every is not None:
            return every if every == MONTH else duration(every)
        times = self.times[~np.isnan(self.columns[name])] if name in self.columns else self.times
        gaps = np.diff(times if len(times) > 1 else self.times).round(9)
        if self.dated and len(set(gaps)) > 1 and all(28 <= gap <= 31 for gap in gaps):
            return MONTH
        return Counter(sorted(gaps)).most_common(1)[0][0] if len(gaps) else max(self.step, 1)

    def step_of(self, time):
        return np.round((time - self.start) / self.step, 9)

    def known(self, name):
        """A column's values by step, without the missing ones."""
        values = self.columns.get(name, ())
        return {int(step): value for step, value in zip(self.steps, values, strict=False) if not np.isnan(value)}

    def latest(self, name, t):
        """A column's latest value, and the one before that. The first stands in for any that are earlier."""
        known = self.known(name)
        so_far = [known[min(known)]] * 2 + [value for step, value in known.items() if step <= t]
        return so_far[-1], so_far[-2]

    def since(self, name, t):
        """The step after which that observation's report at step t begins to count entries."""
        if self.accumulate and t in self.known(name):
            if earlier := [step for step in self.known(name) if step < t]:
                return earlier[-1]
            t = self.steps[0]
        return max(round(self.step_of(_before(self.start + t * self.step, self.intervals[name]))), 0)
