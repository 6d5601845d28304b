"""Who meets whom."""

import math

import numpy as np
import pandas as pd

from reference.reports import duration, moment


class Contacts:
    """`weights(t)[a, b]` is what each agent of row b counts for among the contacts of an agent of row a."""

    def __init__(self, keys, rows, ids, reports):
        self.rows, self.cycle, self.by_step = len(rows), keys.get("cycle", False), None
        if "network" in keys:
            raise ValueError("give a generated network as its list of edges")
        if "edges" not in keys:
            within = keys.get("within", [])
            groups = [rows[column].to_numpy() for column in ([within] if isinstance(within, str) else within)]
            self.always = math.prod((group[:, None] == group for group in groups), start=np.ones((self.rows,) * 2))
            return
        edges = pd.DataFrame(keys["edges"])
        ends = keys.get("ends") or [name for name in edges if name not in (keys.get("weight"), keys.get("time"))][:2]
        if ids is None:
            ids = np.arange(self.rows) + (0 not in edges[ends].to_numpy())
        row_of = {name: row for row, name in enumerate(ids)}
        weights = edges[keys["weight"]] if "weight" in keys else [1.0] * len(edges)
        steps = [_step(time, keys, reports) for time in edges[keys["time"]]] if "time" in keys else [1] * len(edges)
        listed = [
            (step, row_of[a], row_of[b], weight)
            for step, a, b, weight in zip(steps, edges[ends[0]], edges[ends[1]], weights, strict=True)
            if a != b and step > 0
        ]
        if sorted(listed) == sorted((step, b, a, weight) for step, a, b, weight in listed):
            listed = [(step, a, b, weight) for step, a, b, weight in listed if a < b]
        summed = keys.get("combine", "sum" if "weight" in keys else "once") == "sum"
        matrices = np.zeros((max(steps), self.rows, self.rows))
        for step, a, b, weight in listed:
            matrix = matrices[step - 1]
            matrix[a, b] = matrix[b, a] = weight + summed * matrix[a, b]
        self.always, self.by_step = matrices[0], matrices if "time" in keys else None

    def weights(self, t):
        if self.by_step is None:
            return self.always
        if self.cycle or 0 < t <= len(self.by_step):
            return self.by_step[(t - 1) % len(self.by_step)]
        return np.zeros((self.rows, self.rows))


def _step(time, keys, reports):
    """The step that ends at that time, or else next after it."""
    time = reports.start + time * duration(keys["time_unit"]) if "time_unit" in keys else moment(time)
    return math.ceil(reports.step_of(time))
