"""Simulating a model: its hidden paths, and the reports that they would give."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from headcount.engine.agents.sweeps import PLAIN
from headcount.engine.faults import describe_fault, describe_values, faulty_rules, for_agents
from headcount.engine.forward import run_forward
from headcount.engine.layout import lay_out
from headcount.engine.paths import Paths, path_width
from headcount.engine.records import read_paths
from headcount.engine.system import OUTGROWN, new_workspace
from headcount.errors import InputError
from headcount.model import Model
from headcount.model.checks import ROUNDING, describe_bad_exit
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Expr, Tally
from headcount.model.rules import Move, Observation
from headcount.model.totals import is_whole
from headcount.process.classes import choose_grouping


class ForwardSimulator:
    """Runs over steps 0 to `last_step`. Any number of threads may share one.

    Where agents are distinct, the paths are those of their classes, which is all that reports depend on.
    """

    def __init__(self, model: Model, last_step: int, mean_field: bool = False, per_agent: bool | None = None) -> None:
        self._arguments = model, last_step, mean_field, per_agent
        model = model.reaching(last_step)
        self.model, self.last_step, self.mean_field = model, last_step, mean_field
        cohorts, per_agent = choose_grouping(model, mean_field=mean_field, per_agent=per_agent)
        self.layout = lay_out(cohorts, last_step, observed=False, sweeps=(PLAIN,) if per_agent else (), one_run=True)
        self.cohorts, self.system = self.layout.cohorts, self.layout.system

    def __reduce__(self) -> tuple[Any, ...]:
        return ForwardSimulator, self._arguments

    @cached_property
    def _roomier(self) -> ForwardSimulator:
        return ForwardSimulator(self.model.with_room(self.model.room + 1), *self._arguments[1:])

    def run(self, values: np.ndarray, seeds: np.ndarray) -> Paths:
        """One run for each row of `values`. A run depends on its values and its seed alone.

        If one outgrows the model's tables, the paths are all those of a model with more room.
        """
        values = np.array(values, float, order="C")
        recorded = np.zeros((len(seeds), self.last_step + 1, path_width(self.cohorts)))
        room = new_workspace(self.system, values.shape[1]), self.layout.new_agents()
        run, step, mark = run_forward(self.system, *room, values, np.array(seeds), not self.mean_field, recorded)
        if mark == OUTGROWN:
            return self._roomier.run(values, seeds)
        if mark:
            so_far = read_paths(self.layout.lowering, values[run : run + 1], recorded[run : run + 1, : step + 1])
            raise InputError(f"{self.model.name}: {self._explain(so_far, mark)}")
        return read_paths(self.layout.lowering, values, recorded)

    def _explain(self, paths: Paths, mark: int) -> str:
        """The fault arose in the move into the path's last step."""
        step, values = paths.last_step, describe_values(self.cohorts, paths.values[0].tolist())
        cohort, moves = faulty_rules(self.cohorts, self.system, mark) if mark > 0 else (0, [])
        plain = moves and all(isinstance(move, Move) for move in moves) and not self.model.presence
        if self.layout.per_agent or not plain:
            fault = describe_fault(self.cohorts, self.system, mark)
            return f"{fault}, at step {step} ({self.model.clock.label(step)}){values}."
        written = [float(paths.seen_by_rules(move.written)[0, step, cohort]) for move in moves]
        key, kind, value = " and ".join(move.key for move in moves), "sum", sum(written)
        for move, own in zip(moves, written, strict=True):
            if not 0 <= own < (np.inf if move.kind == "rate" else 1 + ROUNDING):
                key, kind, value = move.key, move.kind, own
        where = f"at step {step} ({self.model.clock.label(step)}){for_agents(self.cohorts, cohort)}{values}"
        return f"{key}: {where}, {describe_bad_exit(kind, value, moves[0].source)}"


def draw_reports(paths: Paths, observation: Observation, rng: np.random.Generator | None) -> np.ndarray:
    """[run, step]: a report for every step, or its mean without `rng`. NaN where none can be made."""
    distribution, along_path = observation.distribution, paths.lookup()
    shape = (len(paths.values), paths.last_step + 1, 1)
    if rng is None or observation.only_a_weight:
        return np.broadcast_to(evaluate(distribution.mean, along_path), shape)[..., 0]

    def lookup(leaf: Expr) -> Any:
        """The mean field's counts are fractions, and a binomial or an exact report needs whole ones."""
        counted = isinstance(leaf, Tally) and is_whole(leaf)
        whole = "n" in distribution.family.arguments or distribution.name == "exactly"
        return np.rint(along_path(leaf)) if counted and whole else along_path(leaf)

    valid = np.broadcast_to(evaluate(distribution.valid, lookup), shape) != 0
    reports = np.full(shape, np.nan)
    reports[valid] = distribution.draw(rng, lambda leaf: np.broadcast_to(lookup(leaf), shape)[valid], (valid.sum(),))
    return reports[..., 0]
