"""The sections that set a model's scene: its clock and rows of data, its population and their contacts."""

import math
from datetime import datetime, timedelta

FIRST_DAY = datetime(2020, 2, 26)
STEPS = {None: 1, "6 hours": 0.25, "1 week": 7, 0.5: 0.5, 2: 2}
COVARIATES = {
    "old": (1, 0), "jabbed": (0, 1), "age": (40, 15, 70, 33.5), "role": ("crew", "guest", "cook"), "house": ("a", "b"),
}  # fmt: skip


class Calendar:
    """The `[time]` section, and the steps that have a row of data."""

    def __init__(self, write, monthly=False):
        self.dated, self.start_is_used = monthly or write.one_in(3), False
        step = None if monthly else write.pick(None, None, *(("6 hours", "1 week") if self.dated else (0.5, 2)))
        self.length, self.section = STEPS[step], {} if step is None else {"step": step}
        self.gap = write.pick(1, 1, 2, 3)
        first = write.pick(self.gap, self.gap, 0, 1)
        self.rows = [first + self.gap * row for row in range(write.whole(3, 5) if self.gap == 1 else 3)]
        self.rows, self.monthly = [29, 60, 90] if monthly else self.rows, monthly
        self.section["start"] = self.time(0)
        write.steps, write.dates = self.rows[-1], [self.time(step) for step in self.rows] * self.dated

    def time(self, step):
        if not self.dated:
            return 10 + step * self.length
        when = FIRST_DAY + timedelta(days=step * self.length)
        return when.strftime("%Y-%m-%d" if self.length >= 1 else "%Y-%m-%d %H:%M")

    def span(self, steps):
        if self.monthly:
            return "1 month"
        return f"{round(24 * steps * self.length)} hours" if self.dated else steps * self.length


def population(write, size):
    kind = write.pick("size", "agents", "kinds", "kinds")
    if kind == "size":
        return {"size": size}
    rows = size if kind == "agents" and size <= 12 else write.whole(2, min(size, 4))
    table = {name: [write.pick(*values) for _ in range(rows)] for name, values in COVARIATES.items()}
    table["role"][:2] = ["guest", "crew"]  # a formula may name only values that somebody has
    write.has_covariates = True
    if rows < size:
        table["n"] = [size // rows + (row < size % rows) for row in range(rows)]
        return {"file": table, "count": "n"}
    if write.one_in(2):
        return {"file": table | {"name": [f"p{7 * row % 13}" for row in range(rows)]}, "id": "name"}
    return {"file": table}


def contacts(write, people, size, calendar):
    kinds = ["everyone", "everyone"] + ["within", "within"] * write.has_covariates
    if size <= 12 and "count" not in people:
        kinds += ["edges", "edges", "edges", "network"]
    match write.pick(*kinds):
        case "everyone":
            return {}
        case "within":
            return {"within": write.pick("house", "old", ["house", "jabbed"])}
        case "network":
            rings = [f"small_world(2, 0.3, seed={write.whole(0, 9)})"] * (size > 3)
            return {
                "network": write.pick(
                    f"grid({size if size % 2 else 2})", f"random({min(2, size - 1)}, seed={write.whole(0, 9)})", *rings
                )
            }
    ids = people["file"]["name"] if "id" in people else range(1, size + 1)
    return _edges(write, ids, calendar)


def _edges(write, ids, calendar):
    pairs = [(ids[0], ids[1])] + [(write.pick(*ids), write.pick(*ids)) for _ in range(write.whole(1, 2 * len(ids)))]
    table = {"a": [a for a, _ in pairs], "b": [b for _, b in pairs]}
    section = {"edges": table}
    if write.one_in(2):
        table["w"], section["weight"] = [1, *(write.pick(1, 0.5, 3, 0) for _ in pairs[1:])], "w"
    if write.one_in(3):
        section["combine"] = "sum" if "weight" in section else write.pick("sum", "once")
    if write.one_in(2):
        last, calendar.start_is_used = write.whole(1, write.steps), True
        steps = [last, *(write.whole(0, 2 * last) / 2 for _ in pairs[1:])]
        section |= {"time": "at", "cycle": write.one_in(2)}
        if calendar.dated and write.one_in(2):
            table["at"], section["time_unit"] = [24 * calendar.length * step for step in steps], "hour"
        else:
            table["at"] = [calendar.time(math.ceil(step) if calendar.dated else step) for step in steps]
    if write.one_in(6):
        section["edges"] = {
            name: column + table[{"a": "b", "b": "a"}.get(name, name)] for name, column in table.items()
        }
    return section


def data(write, calendar, observed):
    """The section, with stand-ins for the reports. It may leave the start of the calendar to the first row."""
    rows = calendar.rows
    table = {"when": [calendar.time(step) for step in rows]}
    columns = dict.fromkeys(observed, (1, 0, 2))
    if write.has_data:
        columns |= {"effort": (0.5, 0, 1, 0.25), "tests": (2, 0, 5)}
    for name, values in columns.items():
        table[name] = [write.pick(*values) for _ in rows]
        if write.one_in(3):
            table[name][write.whole(0, len(rows) - 1)] = None
    section = {"file": table, "time": "when"}
    if write.one_in(4):
        section["every"] = calendar.span(write.pick(calendar.gap, calendar.gap, 1, 2))
    if write.one_in(4):
        section["gaps"] = "accumulate"
    if write.one_in(5) and not calendar.start_is_used:
        del calendar.section["start"]
    return section
