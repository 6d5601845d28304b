"""Kernels that carry a known path onward, and that run its twin in a world where the rules differ.

A run is in the first lane. A record's row holds a step's flows, and last the drifting quantities.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.engine.agents.step import Crowd
from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import in_lane, spread, with_lane
from headcount.engine.draws import binomials, gammas, hypergeometric, panjers
from headcount.engine.forward import draw_step
from headcount.engine.offspring import first_share, is_brood, litter_row
from headcount.engine.step import (
    apply_flows,
    begin_run,
    exclusive_edges,
    find_chances,
    restart_totals,
    run_program,
    sum_terms,
)
from headcount.engine.streams import seed_stream
from headcount.engine.system import BAD_DRIFT, EXPLODED, MOST_AGENTS, NEXT_DRIFT, STEP, Block, System

HALVINGS = 50


@kernel
def _begin(system: System, block: Block, values: np.ndarray, seed: np.uint64, cells: np.ndarray) -> None:
    begin_run(system, block, values, seed)
    for cell in range(len(cells)):
        others = cells[cell] if cell >= system.cohorts * system.states else 0.0
        block.state[cell] = with_lane(spread(others), 0, cells[cell])
    block.fault[0] = 0.0


@kernel
def _recall(system: System, block: Block, row: np.ndarray) -> None:
    edges = len(row) - system.drifts
    for edge in range(edges):
        block.flows[system.start_edges + edge] = with_lane(spread(0.0), 0, row[edge])
    for drift in range(system.drifts):
        block.state[system.cohorts * system.states + drift] = row[edges + drift]


@kernel
def _record(system: System, block: Block, row: np.ndarray) -> None:
    edges = len(row) - system.drifts
    for edge in range(edges):
        row[edge] = block.flows[system.start_edges + edge, 0]
    for drift in range(system.drifts):
        row[edges + drift] = block.state[system.cohorts * system.states + drift, 0]


@kernel
def _follow(system: System, block: Block, step: int, row: np.ndarray) -> None:
    _recall(system, block, row)
    restart_totals(system, block, step)
    apply_flows(system, block, STEP)


@entry
def run_onward(
    system: System,
    block: Block,
    crowd: Crowd,
    values: np.ndarray,
    seeds: np.ndarray,
    cells: np.ndarray,
    first: int,
    known: int,
    records: np.ndarray,
    faults: np.ndarray,
) -> None:
    """From `cells` at step `first`, follow `records[run, step]` as far as `known`, and draw the rest into them.

    A run that meets a fault stops, and `faults[run]` gets its step and mark.
    """
    model, lanes, nobody = by_reference(system), by_reference(block), by_reference(crowd)
    for run in range(len(seeds)):
        _begin(model, lanes, values[run], seeds[run], cells[run])
        for step in range(first + 1, records.shape[1]):
            if step > known:
                draw_step(model, lanes, nobody, step, 1)
                if lanes.fault[0, 0]:
                    faults[run, 0], faults[run, 1] = step, lanes.fault[0, 0]
                    break
                _record(model, lanes, records[run, step])
            _follow(model, lanes, step, records[run, step])


@kernel
def _next_drift(system: System, block: Block, step: int, drift: int, u: float) -> float:
    """Needs the block's terms."""
    inputs = system.programs[NEXT_DRIFT].inputs
    for place in range(inputs - system.drifts, inputs):
        block.terms[place] = u
    run_program(system, block, NEXT_DRIFT, step, block.outputs)
    return block.outputs[drift, 0]


@kernel
def _twin_drift(system: System, real: Block, twin: Block, step: int, drift: int, value: float) -> float:
    """The quantile of the twin's distribution at which `value` lies in the real one."""
    alike = True
    for u in (0.05, 0.5, 0.95):
        alike &= _next_drift(system, real, step, drift, u) == _next_drift(system, twin, step, drift, u)
    if alike:
        return value
    low, high = 0.0, 1.0
    for _ in range(HALVINGS):
        if _next_drift(system, real, step, drift, (low + high) / 2) < value:
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    return _next_drift(system, twin, step, drift, (low + high) / 2)


@kernel
def _binomial(block: Block, trials: float, chance: float) -> float:
    if trials <= 0.0 or not chance > 0.0:
        return 0.0
    return trials if chance >= 1.0 else in_lane(binomials(block.stream, spread(trials), spread(chance), 1), 0)


@kernel
def _twin_flows(system: System, real: Block, twin: Block, index: int, out: np.ndarray) -> None:
    """One source's flows, by the maximal coupling.

    As many agents as both worlds have there are matched. Each repeats its real move, or its staying, unless that
    has become less likely: then the shortfall go to the moves that have become more so. The rest draw afresh.
    """
    source, start = system.sources[index], system.start_edges
    pool, agents = real.state[source.cell, 0], twin.state[source.cell, 0]
    matched, unsettled, gain = min(pool, agents), 0.0, 0.0
    fresh, (first, last) = agents - matched, exclusive_edges(source)
    for edge in range(first, source.last_edge):
        out[edge - start] = 0.0
    if matched > 0.0:
        for edge in range(first, last):
            took, was, now = real.flows[edge, 0], real.chance[edge, 0], twin.chance[edge, 0]
            alike = hypergeometric(twin.stream, took, pool - took, matched)
            out[edge - start] = alike if now >= was else _binomial(twin, alike, now / was)
            pool, matched, unsettled = pool - took, matched - alike, unsettled + alike - out[edge - start]
            gain += max(now - was, 0.0)
        was, now = real.stay[index, 0], twin.stay[index, 0]
        unsettled += 0.0 if now >= was else _binomial(twin, matched, 1.0 - now / was)
        gain += max(now - was, 0.0)
    rest = 1.0
    for edge in range(first, last if unsettled + fresh > 0.0 else 0):
        now = twin.chance[edge, 0]
        more = max(now - real.chance[edge, 0], 0.0)
        moved, new = _binomial(twin, unsettled, more / gain), _binomial(twin, fresh, now / rest)
        out[edge - start] += moved + new
        unsettled, gain, fresh, rest = unsettled - moved, max(gain - more, 0.0), fresh - new, max(rest - now, 0.0)
    if is_brood(source) and agents > 0.0:
        _twin_births(system, real, twin, source, out)


@kernel
def _twin_births(system: System, real: Block, twin: Block, source: Any, out: np.ndarray) -> None:
    """After its litters. A rule has one litter of any dispersion, or several of exact sizes."""
    start, mean, was_mean, was = system.start_edges, 0.0, 0.0, 0.0
    for edge in range(source.first_litter, source.first_edge):
        mean += out[edge - start] * twin.litters[litter_row(source, edge), 0]
        was_mean += real.flows[edge, 0] * real.litters[litter_row(source, edge), 0] if real.flows[edge, 0] else 0.0
    for edge in range(source.first_edge, source.last_edge):
        was += real.flows[edge, 0]
    row = source.litter_row + 1
    born = _twin_sum(twin, was, was_mean, real.litters[row, 0], min(mean, 2 * MOST_AGENTS), twin.litters[row, 0])
    if born > MOST_AGENTS:
        twin.fault[0] = EXPLODED
    out[source.first_edge - start] = born
    if source.last_edge > source.first_edge + 1:
        was_share, share = in_lane(first_share(source, real.chance), 0), in_lane(first_share(source, twin.chance), 0)
        here = _twin_binomial(twin, real.flows[source.first_edge, 0], was, was_share, born, share)
        out[source.first_edge - start], out[source.first_edge + 1 - start] = here, born - here


@kernel
def _twin_binomial(block: Block, was: float, was_trials: float, was_p: float, trials: float, p: float) -> float:
    """The trials that both worlds have keep their outcomes as far as the chances allow."""
    shared = min(was_trials, trials)
    kept = hypergeometric(block.stream, was, was_trials - was, shared)
    if p > was_p:
        kept += _binomial(block, shared - kept, (p - was_p) / (1.0 - was_p))
    elif p < was_p:
        kept = _binomial(block, kept, p / was_p)
    return kept + _binomial(block, trials - shared, p)


@kernel
def _twin_sum(block: Block, was: float, was_mean: float, was_d: float, mean: float, d: float) -> float:
    """A Panjer draw that is `was` where the means and dispersions agree, and moves with them where they do not."""
    if mean == was_mean and d == was_d:
        return was
    if mean == 0.0 or was_mean == 0.0:
        return in_lane(panjers(block.stream, spread(mean), spread(d), 1), 0)
    if d < 0.0:
        return _twin_binomial(block, was, np.rint(-was_mean / was_d), -was_d, np.rint(-mean / d), -d)
    if d > 0.0:
        # The Poisson's mean was d G. Given the count, G is gamma; it then gains or loses a part of its shape.
        was_shape, shape = was_mean / was_d, mean / d
        level = _gamma(block, was_shape + was) / (1.0 + was_d)
        was_mean = was_d * level
        if shape < was_shape * (1.0 - 1e-12):
            part = _gamma(block, shape)
            level *= part / (part + _gamma(block, was_shape - shape) + 1e-300)
        mean = d * (level + _gamma(block, shape - was_shape))
    if mean < was_mean:
        return _binomial(block, was, mean / was_mean)
    return was + in_lane(panjers(block.stream, spread(mean - was_mean), spread(0.0), 1), 0)


@kernel
def _gamma(block: Block, shape: float) -> float:
    return in_lane(gammas(block.stream, spread(shape)), 0) if shape > 0.0 else 0.0


@kernel
def _twin_step(system: System, real: Block, twin: Block, step: int, row: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with what the twin does, where `row` is what really happened."""
    edges, program = len(row) - system.drifts, system.programs[STEP]
    sum_terms(system, real, NEXT_DRIFT, step)
    sum_terms(system, twin, NEXT_DRIFT, step)
    for drift in range(system.drifts):
        out[edges + drift] = _twin_drift(system, real, twin, step, drift, row[edges + drift])
        if not abs(out[edges + drift]) < np.inf:
            twin.fault[0] = BAD_DRIFT
    _recall(system, real, row)
    _recall(system, twin, out)
    sum_terms(system, real, STEP, step)
    find_chances(system, real, step, True)
    sum_terms(system, twin, STEP, step)
    find_chances(system, twin, step, True)
    for index in range(program.first_source, program.last_source):
        _twin_flows(system, real, twin, index, out)


@entry
def run_twins(
    system: System,
    blocks: tuple[Block, Block],
    values: tuple[np.ndarray, np.ndarray],
    seeds: np.ndarray,
    cells: np.ndarray,
    first: int,
    parting: int,
    records: np.ndarray,
    twins: np.ndarray,
    faults: np.ndarray,
) -> None:
    """`twins` is a copy of `records`. From step `parting` on, it gets what would have happened at the second values."""
    model, real, twin = by_reference(system), by_reference(blocks[0]), by_reference(blocks[1])
    for run in range(len(seeds)):
        _begin(model, real, values[0][run], seeds[run], cells[run])
        _begin(model, twin, values[1][run], seeds[run], cells[run])
        for step in range(first + 1, records.shape[1]):
            if step >= parting:
                _twin_step(model, real, twin, step, records[run, step], twins[run, step])
            if twin.fault[0, 0]:
                faults[run, 0], faults[run, 1] = step, twin.fault[0, 0]
                break
            _follow(model, real, step, records[run, step])
            _follow(model, twin, step, twins[run, step])


@entry
def deal(
    stream: np.ndarray, seed: np.uint64, parents: np.ndarray, sizes: np.ndarray, left: np.ndarray, out: np.ndarray
) -> None:
    """Share out `left[run, parent, outcome]`, at random, among parts of `sizes[run, part]` agents. It is used up.

    Each parent's outcomes must sum to its parts' sizes.
    """
    seed_stream(stream, seed)
    for run in range(len(sizes)):
        for part in range(len(parents)):
            wanted, pool, own = sizes[run, part], 0.0, left[run, parents[part]]
            for outcome in range(len(own)):
                pool += own[outcome]
            for outcome in range(len(own)):
                pool -= own[outcome]
                out[run, part, outcome] = hypergeometric(stream, own[outcome], pool, wanted)
                wanted -= out[run, part, outcome]
                own[outcome] -= out[run, part, outcome]
