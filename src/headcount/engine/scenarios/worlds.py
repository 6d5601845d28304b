"""Known paths run on to a later step: once as the model stands, and once under each scenario."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from headcount.engine.faults import in_first_room
from headcount.engine.layout import lay_out
from headcount.engine.paths import Paths, path_width
from headcount.engine.records import split_rows
from headcount.engine.scenarios.carrying import carry
from headcount.engine.scenarios.onward import run_onward, run_twins
from headcount.engine.simulator import ForwardSimulator
from headcount.engine.streams import run_seeds
from headcount.engine.system import OUTGROWN, new_workspace
from headcount.errors import InputError
from headcount.model.agents.population import label_rows
from headcount.model.formulas.expressions import Tally
from headcount.model.scenario_model import ScenarioModel
from headcount.model.totals import RUNNING_TOTALS, restarts
from headcount.process.cohorts import Cohorts, find_cohorts


@dataclass(frozen=True, eq=False)
class LatePaths(Paths):
    """Paths that are known from step `first` only, and stand still before it. `totals` are the tallies there."""

    first: int = 0
    totals: Mapping[Tally, np.ndarray] = field(default_factory=dict)

    def tally(self, tally: Tally) -> np.ndarray:
        """NaN where it would count entries from before `first`, and the totals do not hold them."""
        values = super().tally(tally)
        if tally.kind in RUNNING_TOTALS and not restarts(tally):
            return values - values[:, :1] + np.reshape(self.totals.get(tally, np.nan), (-1, 1, 1))
        if restarts(tally):
            starts = self.cohorts.model.reports.window_starts(tally.window, self.last_step)
            return np.where(starts[:, None] < self.first, np.nan, values)
        return values

    def take(self, runs: slice | np.ndarray) -> LatePaths:
        totals = {tally: values[runs] for tally, values in self.totals.items()}
        return LatePaths(**vars(super().take(runs)), first=self.first, totals=totals)


@dataclass(frozen=True)
class World:
    """`faults[run]` is the step and the mark of the fault that stopped that run, or zeros."""

    paths: Paths
    faults: np.ndarray


class Worlds:
    """Every cohort draws its own flows, and a distinct agent is a cohort of one. Threads may share one."""

    def __init__(self, model: ScenarioModel, fitted: Cohorts, last_step: int, mean_field: bool = False) -> None:
        self.model, self.last_step, self._fitted = model, last_step, fitted
        self._mean_field = ForwardSimulator(model, last_step, mean_field=True) if mean_field else None
        if self._mean_field:
            self.cohorts, self.layout = self._mean_field.cohorts, self._mean_field.layout
            return
        self.cohorts = Cohorts(model, label_rows([fitted.of_row, find_cohorts(model).of_row], len(fitted.of_row)))
        self.layout = lay_out(self.cohorts, last_step, observed=False, sweeps=())

    @cached_property
    def _roomier(self) -> Worlds:
        return Worlds(self.model.with_room(self.model.room + 1), self._fitted, self.last_step)

    def run(self, known: Paths, rng: np.random.Generator) -> list[World]:
        """The baseline, and then each scenario, which shares the baseline's luck."""
        if known.cohorts.model.room > self.model.room and not self._mean_field:
            return self._roomier.run(known, rng)
        start = rng.bit_generator.state
        worlds = self._run(known, rng)
        if any((world.faults[:, 1] == OUTGROWN).any() for world in worlds):
            rng.bit_generator.state = start
            return self._roomier.run(known, rng)
        for world in worlds:
            world.faults[:, 1] = in_first_room(self.cohorts, world.faults[:, 1])
        return worlds

    def _run(self, known: Paths, rng: np.random.Generator) -> list[World]:
        model, system, runs = self.model, self.layout.system, len(known.values)
        values = [model.values_in(known.values, number) for number in range(len(model.scenarios) + 1)]
        if self._mean_field:
            return [World(self._mean_field.run(own, run_seeds(rng, runs)), np.zeros((runs, 2))) for own in values]
        known, first = carry(known, self.cohorts, rng), known.first if isinstance(known, LatePaths) else 0
        cells, records, faults = self._cells(known, first), self._records(known), np.zeros((runs, 2))
        rooms = new_workspace(system, values[0].shape[1]), new_workspace(system, values[0].shape[1])
        agents, seeds, twin_seeds = self.layout.new_agents(), run_seeds(rng, runs), run_seeds(rng, runs)
        run_onward(system, rooms[0], agents, values[0], seeds, cells, first, known.last_step, records, faults)
        worlds = [World(self._paths(known, values[0], records), faults)]
        for scenario, own in zip(model.scenarios, values[1:], strict=True):
            twins, faults = records.copy(), np.zeros((runs, 2))
            arguments = twin_seeds, cells, first, scenario.first - model.steps_early, records, twins, faults
            run_twins(system, rooms, (values[0], own), *arguments)
            worlds.append(World(self._paths(known, own, twins), faults))
        return worlds

    def _cells(self, known: Paths, first: int) -> np.ndarray:
        """[run, cell] at that step, in the system's order."""
        totals, given = [], known.totals if isinstance(known, LatePaths) else {}
        for tally in self.layout.process.totals:
            totals.append(given[tally] if tally in given else known.tally(tally)[:, first, 0])
            if np.isnan(totals[-1]).any():
                raise InputError(f"the track did not count {tally.kind}({tally.state}), so a scenario cannot use it.")
        blocks = {"counts": known.initial, "drift": known.drift[:, first], "totals": np.transpose(totals)}
        return self.layout.lowering.cells.pack(blocks, (len(known.values),))

    def _records(self, known: Paths) -> np.ndarray:
        records = np.zeros((len(known.values), self.last_step + 1, path_width(self.cohorts)))
        paths = self._paths(known, known.values, records)
        paths.flows[:, : known.last_step + 1], paths.drift[:, : known.last_step + 1] = known.flows, known.drift
        return records

    def _paths(self, known: Paths, values: np.ndarray, records: np.ndarray) -> Paths:
        flows, drift = split_rows(records, known.flows.shape[2:], known.drift.shape[-1])
        return replace(known, values=values, flows=flows, drift=drift)
