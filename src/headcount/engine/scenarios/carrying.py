"""Moving paths onto a flowchart with more compartments, and onto finer cohorts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np

from headcount.engine.cohorts import Cohorts
from headcount.engine.paths import Paths
from headcount.engine.scenarios.onward import deal
from headcount.engine.streams import new_stream, run_seeds
from headcount.model.flowchart import Flowchart


def carry(paths: Paths, cohorts: Cohorts, rng: np.random.Generator) -> Paths:
    """Each new cohort must lie within an old one. Its agents are exchangeable, so they are dealt at random."""
    old, new = paths.chart, cohorts.model.flowchart
    initial = np.zeros((*paths.initial.shape[:-1], len(new)))
    flows = np.zeros((*paths.flows.shape[:-1], len(new.steps)))
    initial[..., _places(old.compartments, new.compartments)] = paths.initial
    flows[..., _places(_arrows(old), _arrows(new))] = paths.flows
    parents = paths.cohorts.of_row[cohorts.first_row]
    if len(cohorts) == len(paths.cohorts):
        return replace(paths, cohorts=cohorts, initial=initial[:, parents], flows=flows[:, :, parents])
    initial, flows = _split(initial, flows, cohorts, parents, rng)
    return replace(paths, cohorts=cohorts, initial=initial, flows=flows)


def _arrows(chart: Flowchart) -> list[Hashable]:
    parts = chart.compartments
    return [(parts[arrow.source], parts[arrow.target], arrow.draw, arrow.litter) for arrow in chart.steps]


def _places(old: Iterable[Hashable], new: Iterable[Hashable]) -> np.ndarray:
    """Where each old item is among the new. Equal ones are paired in order."""

    def numbered(items: Iterable[Hashable]) -> Iterable[Hashable]:
        seen: Counter[Hashable] = Counter()
        for item in items:
            seen[item] += 1
            yield item, seen[item]

    place = {key: position for position, key in enumerate(numbered(new))}
    return np.array([place[key] for key in numbered(old)], np.int64)


def _split(
    initial: np.ndarray, flows: np.ndarray, cohorts: Cohorts, parents: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    chart, (runs, steps, _, arrows), stream = cohorts.model.flowchart, flows.shape, new_stream()

    def dealt(outcomes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        out = np.zeros((runs, len(parents), outcomes.shape[-1]))
        deal(stream, run_seeds(rng, 1)[0], parents, np.array(sizes, float, order="C"), outcomes.copy(order="C"), out)
        return out

    start = dealt(initial * chart.membership.sum(axis=1), np.tile(cohorts.sizes, (runs, 1)))
    for index, item in enumerate(chart.compartments):
        if item.pool:
            start[..., index] = start[..., chart.within(item.state)].sum(axis=-1)
    origins: dict[tuple[int, int], list[int]] = {}
    for number, arrow in enumerate(chart.steps):
        origins.setdefault((arrow.source, arrow.draw), []).append(number)
    whole, parts, split = initial.copy(), start.copy(), np.zeros((runs, steps, len(parents), arrows))
    for step in range(1, steps):
        for (source, _), own in origins.items():
            moved = flows[:, step][..., own]
            if moved.any():
                stayed = whole[..., [source]] - moved.sum(axis=-1, keepdims=True)
                split[:, step][..., own] = dealt(np.concatenate([moved, stayed], axis=-1), parts[..., source])[..., :-1]
        whole += flows[:, step] @ chart.step_changes
        parts += split[:, step] @ chart.step_changes
    return start, split
