"""Forward runs of a model of counts."""

from __future__ import annotations

from functools import lru_cache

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
_FEWER = "Use fewer --runs, --steps or --workers, or round the covariates so that more agents are alike."
_SHORTER = "Lengthen [time] step, or use less of the data."


class PopulationRuns(ForwardRuns):
    max_steps = MAX_STEPS

    def prepare(self, runs: int, workers: int) -> int:
        model, last_step = self.model, self.last_step
        measure, build = _KEEPING if len(model.population.counts) <= MOST_ROWS_KEPT else (footprint, ForwardSimulator)
        needed = measure(model.reaching(last_step), mean_field=self.mean_field).simulating(last_step, runs, workers)
        what = "drawing from the prior" if self.for_prior else f"{runs:,} run{'s' * (runs > 1)} of {last_step:,} steps"
        require_memory(needed, f"{model.name}: {what}", _SHORTER if self.for_prior else _FEWER)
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
            for run, step in () if self.for_prior else np.argwhere(np.isnan(reports))[:1]:
                raise InputError(
                    f"{model.name}: {observation.key}: at step {step} ({model.clock.label(step)})"
                    f"{describe_values(paths.cohorts, values[run].tolist())}, the arguments make no distribution: "
                    f"{observation.distribution.requirement}."
                )
            whole = not (mean_field or observation.only_a_weight or observation.distribution.family.continuous)
            columns[observation.name] = reports.astype(np.int64) if whole and not self.for_prior else reports
        return columns
