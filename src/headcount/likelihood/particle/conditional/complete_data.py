"""The density of a whole hidden path together with the reports. A path is its flows, as [step, edge]."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from headcount.engine.compiler.jit import entry, inlined, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import (
    LANES,
    Vector,
    any_lane,
    in_lane,
    larger,
    log_positive,
    spread,
    where,
    with_lane,
)
from headcount.engine.densities import log_binomial, log_panjer
from headcount.engine.observe import log_density
from headcount.engine.offspring import first_share, is_brood, litter_row
from headcount.engine.step import apply_flows, begin_run, exclusive_edges, prepare_step, run_program, stage_of
from headcount.engine.system import FIRST_PLACEMENT, OUTGROWN, STEP, Block, System


@kernel
def take_flows(system: System, block: Block, number: int, row: np.ndarray) -> None:
    """Put one stage's flows in every lane."""
    program, first = system.programs[number], system.start_edges if number == STEP else 0
    for edge in range(program.first_edge, program.last_edge):
        block.flows[edge] = row[edge - first]


@kernel
def repeat_placement(system: System, block: Block, row: np.ndarray) -> float:
    """Start every lane as the path does. Returns the log probability of the numbers placed."""
    for cell in range(len(system.blank)):
        block.state[cell] = system.blank[cell]
    block.fault[0], total = 0.0, 0.0
    for number in range(FIRST_PLACEMENT, FIRST_PLACEMENT + system.placements):
        placed = 0.0
        for edge in range(system.programs[number].first_edge, system.programs[number].last_edge):
            placed += row[edge]
        block.terms[0] = 0.0
        run_program(system, block, number, 0, block.outputs)
        excess = placed - block.outputs[0, 0]
        block.terms[0] = excess
        run_program(system, block, number, 0, block.outputs)
        total += math.log(block.outputs[1, 0]) if excess >= 0.0 and block.outputs[1, 0] > 0.0 else -math.inf
        take_flows(system, block, number, row)
        apply_flows(system, block, number)
    return total


@inlined
def _log_factorial(count: Vector) -> Vector:
    logs = spread(0.0)
    for lane in range(LANES if any_lane(count > 1.0) else 0):
        logs = with_lane(logs, lane, math.lgamma(max(in_lane(count, lane), 0.0) + 1.0))
    return logs


@inlined
def _log_power(chance: Vector, count: Vector, arranged: bool) -> Vector:
    if not any_lane(count != 0.0):
        return spread(0.0)
    logs = where((count > 0.0) & (chance > 0.0), count * log_positive(larger(chance, 1e-300)), -math.inf)
    logs = where(count == 0.0, 0.0, logs)
    return logs - _log_factorial(count) if arranged else logs


@kernel
def _score_births(block: Block, source: Any) -> Vector:
    """Given the parents. A rule has one litter of any dispersion, or several of exact sizes."""
    mean, born = spread(0.0), spread(0.0)
    for edge in range(source.first_litter, source.first_edge):
        mean += block.flows[edge] * block.litters[litter_row(source, edge)]
    for edge in range(source.first_edge, source.last_edge):
        born += block.flows[edge]
    total = log_panjer(born, mean, block.litters[source.litter_row + 1])
    if source.last_edge > source.first_edge + 1:
        total += log_binomial(block.flows[source.first_edge], born, first_share(source, block.chance))
    return total


@kernel
def score_step(system: System, block: Block, step: int, arranged: bool) -> Vector:
    """Move the lanes by the block's flows. Returns the log density of those flows and of the step's reports.

    Unless `arranged`, the multinomial coefficients are left out, which no parameter changes.
    """
    prepare_step(system, block, step)
    program, total = system.programs[stage_of(step)], spread(0.0)
    for index in range(program.first_source, program.last_source):
        source = system.sources[index]
        (first, last), left = exclusive_edges(source), block.state[source.cell]
        if arranged:
            total += _log_factorial(left)
        for edge in range(first, last):
            total += _log_power(block.chance[edge], block.flows[edge], arranged)
            left -= block.flows[edge]
        total += _log_power(block.stay[index], left, arranged)
        if is_brood(source):
            total += _score_births(block, source)
    apply_flows(system, block, stage_of(step))
    total += log_density(system, block, step)
    return where(block.fault[0] == 0.0, larger(total, -math.inf), -math.inf)


@kernel
def _score_paths(system: System, block: Block, values: np.ndarray, paths: np.ndarray, scores: np.ndarray) -> None:
    for number in range(len(paths)):
        for trial in range(values.shape[1]):
            begin_run(system, block, values[number, trial], np.uint64(0))
            total = repeat_placement(system, block, paths[number, 0])
            for step in range(paths.shape[1]):
                if total > -math.inf:
                    take_flows(system, block, stage_of(step), paths[number, step])
                    total += in_lane(score_step(system, block, step, False), 0)
            scores[number, trial] = math.nan if block.fault[0, 0] == OUTGROWN else total


@entry
def score_paths(system: System, block: Block, values: np.ndarray, paths: np.ndarray, scores: np.ndarray) -> None:
    """Each path at each of its own `values[path, trial, parameter]`, up to a constant of the path; NaN if outgrown."""
    _score_paths(by_reference(system), by_reference(block), values, paths, scores)
