"""Forward runs of a model of counts."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from headcount.engine.faults import describe_values
from headcount.engine.memory import footprint, require_memory
from headcount.engine.paths import path_width
from headcount.engine.simulator import ForwardSimulator, draw_reports
from headcount.engine.streams import generator, run_seeds
from headcount.errors import InputError
from headcount.model.clock import MAX_STEPS
from headcount.workflows.simulate.base import Batch, ForwardRuns

# Laying a model out can take longer than running it, so the latest is kept for the next call, unless it is large.
_KEEPING, MOST_ROWS_KEPT = (lru_cache(maxsize=1)(footprint), lru_cache(maxsize=1)(ForwardSimulator)), 10_000


class PopulationRuns(ForwardRuns):
    max_steps = MAX_STEPS

    def prepare(self, runs: int, workers: int) -> int:
        model, last_step = self.model, self.last_step
        measure, build = _KEEPING if len(model.population.counts) <= MOST_ROWS_KEPT else (footprint, ForwardSimulator)
        require_memory(
            measure(model.reaching(last_step), mean_field=self.mean_field).simulating(last_step, runs, workers),
            f"{model.name}: {runs:,} run{'s' * (runs > 1)} of {last_step:,} steps",
            "Use fewer --runs, --steps or --workers, or round the covariates so that more agents are alike.",
        )
        self.simulator = build(model, last_step, self.mean_field)
        return (last_step + 1) * max(path_width(self.simulator.cohorts), len(self.simulator.layout.rows), 1)

    def batch(self, values: np.ndarray, seed: int, first: int) -> Batch:
        model, mean_field = self.model, self.mean_field
        paths = self.simulator.run(values, run_seeds(generator(seed, "runs", first), len(values)))
        counts = paths.counts.sum(axis=2).astype(float if mean_field else np.int64)
        columns = {state: counts[..., index] for index, state in enumerate(model.states)}
        columns |= {drift.name: paths.drift[..., index] for index, drift in enumerate(model.drifting)}
        for observation in model.observations:
            rng = None if mean_field else generator(seed, "reports", first, observation.name)
            reports = draw_reports(paths, observation, rng)
            for run, step in np.argwhere(np.isnan(reports))[:1]:
                raise InputError(
                    f"{model.name}: {observation.key}: at step {step} ({model.clock.label(step)})"
                    f"{describe_values(paths.cohorts, values[run].tolist())}, the arguments make no distribution: "
                    f"{observation.distribution.requirement}."
                )
            whole = not (mean_field or observation.only_a_weight or observation.distribution.family.continuous)
            columns[observation.name] = reports.astype(np.int64) if whole else reports
        return columns

    def one_by_one(self, values: np.ndarray, rng: np.random.Generator) -> list[Callable[[], Batch]]:
        model, advice = self.model, "Lengthen [time] step, or use less of the data."
        needed = footprint(model).simulating(self.last_step, len(values))
        require_memory(needed, f"{model.name}: drawing from the prior", advice)
        simulator = ForwardSimulator(model, self.last_step)

        def run(row: np.ndarray, seed: np.ndarray) -> Batch:
            paths = simulator.run(row[None], seed[None])
            reports = {item.name: draw_reports(paths, item, rng) for item in model.observations}
            return reports | dict(zip(model.states, np.moveaxis(paths.counts.sum(axis=2), -1, 0), strict=True))

        return [partial(run, row, seed) for row, seed in zip(values, run_seeds(rng, len(values)), strict=True)]
