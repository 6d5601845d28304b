"""Moving paths onto a flowchart with more compartments, and onto finer cohorts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from headcount.engine.paths import Paths
from headcount.engine.scenarios.onward import deal
from headcount.engine.streams import new_stream, run_seeds
from headcount.process.cohorts import Cohorts


def carry(paths: Paths, cohorts: Cohorts, rng: np.random.Generator) -> Paths:
    """Each new cohort must lie within an old one. Its agents are exchangeable, so they are dealt at random."""
    known, parents = paths.within(cohorts.model), paths.cohorts.of_row[cohorts.first_row]
    if len(cohorts) == len(paths.cohorts):
        return replace(known, cohorts=cohorts, initial=known.initial[:, parents], flows=known.flows[:, :, parents])
    initial, flows = _split(known, _litters(paths), cohorts, parents, rng)
    return replace(known, cohorts=cohorts, initial=initial, flows=flows)


def _litters(paths: Paths) -> dict[Hashable, tuple[np.ndarray, np.ndarray]]:
    """The mean and dispersion of each that any parent had, as [run, step, cohort]."""
    had, chart = paths.flows.sum(axis=(0, 1, 2)), paths.chart
    return {
        name: (paths.seen_by_rules(arrow.litter.mean), paths.seen_by_rules(arrow.litter.dispersion))
        for name, arrow, needed in zip(chart.step_names, chart.steps, had, strict=True)
        if arrow.litter and needed
    }


def _split(
    known: Paths,
    litters: Mapping[Hashable, tuple[np.ndarray, np.ndarray]],
    cohorts: Cohorts,
    parents: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    chart, flows, stream = cohorts.model.flowchart, known.flows, new_stream()
    runs, steps, _, arrows = flows.shape

    def dealt(outcomes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        out = np.zeros((runs, len(parents), outcomes.shape[-1]))
        deal(stream, run_seeds(rng, 1)[0], parents, np.array(sizes, float, order="C"), outcomes.copy(order="C"), out)
        return out

    start = chart.pooled(dealt(known.initial * chart.membership.sum(axis=1), np.tile(cohorts.sizes, (runs, 1))))
    origins: dict[tuple[int, int], tuple[list[int], list[int]]] = {}
    for number, arrow in enumerate(chart.steps):
        origins.setdefault((arrow.source, arrow.draw), ([], []))[arrow.birth].append(number)
    whole, parts, split = known.initial.copy(), start.copy(), np.zeros((runs, steps, len(parents), arrows))
    for step in range(1, steps):
        for (source, _), (own, births) in origins.items():
            moved, born = flows[:, step][..., own], flows[:, step][..., births]
            if moved.any():
                stayed = whole[..., [source]] - moved.sum(axis=-1, keepdims=True)
                split[:, step][..., own] = dealt(np.concatenate([moved, stayed], axis=-1), parts[..., source])[..., :-1]
            if born.any():
                means, dispersion = np.zeros((runs, len(parents))), np.full(born.shape[:2], -1.0)
                for number in (number for number in own if chart.step_names[number] in litters):
                    mean, dispersion = (values[:, step] for values in litters[chart.step_names[number]])
                    means += np.nan_to_num(split[:, step, :, number] * mean[:, parents])
                split[:, step][..., births] = dealt(born, _share_newborn(born.sum(-1), means, dispersion, parents, rng))
        whole += flows[:, step] @ chart.step_changes
        parts += split[:, step] @ chart.step_changes
    return start, split


def _share_newborn(
    born: np.ndarray, means: np.ndarray, dispersion: np.ndarray, parents: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """[run, part]: independent Panjer draws with these means, given each cohort's sum `born[run, cohort]`.

    Each part's share of what is left is hypergeometric, binomial or beta-binomial, by the dispersion's sign.
    """
    left, shares, stream = born.copy(), np.zeros(means.shape), new_stream()
    for part, cohort in enumerate(parents):
        own, d = means[:, part], np.nan_to_num(dispersion[:, cohort])
        rest = means[:, part + 1 :] @ (parents[part + 1 :] == cohort)
        chance, mixed, bounded = own / np.maximum(own + rest, 1e-300), (d > 0) & (own * rest > 0), d < 0
        chance[mixed] = rng.beta(own[mixed] / d[mixed], rest[mixed] / d[mixed])
        shares[:, part] = rng.binomial(left[:, cohort].astype(np.int64), chance)
        trials = np.rint(np.column_stack([own, rest])[bounded] / -d[bounded, None])
        outcomes = np.column_stack([left[bounded, cohort], trials.sum(axis=1) - left[bounded, cohort]])
        taken = np.zeros((len(trials), 2, 2))
        deal(stream, run_seeds(rng, 1)[0], np.zeros(2, np.int64), trials, outcomes[:, None].copy(), taken)
        shares[bounded, part] = taken[:, 0, 0]
        left[:, cohort] -= shares[:, part]
    return shares
