"""Kernels that carry a known path onward, and that run its twin in a world where the rules differ.

A run is drawn and read in the first lane. Paths are rows as in `records.py`.
"""

from __future__ import annotations

import numpy as np

from headcount.engine.agents.step import Agents
from headcount.engine.compiler.jit import entry, kernel
from headcount.engine.compiler.reference import by_reference
from headcount.engine.compiler.vectors import in_lane, spread
from headcount.engine.draws import binomials, gammas, hypergeometric, panjers
from headcount.engine.nodes.formulas import evaluate, sum_terms
from headcount.engine.nodes.offspring import first_share, litter_row
from headcount.engine.nodes.transitions import exclusive_edges, find_chances
from headcount.engine.records import drift_column, recall, record
from headcount.engine.step import GIVEN, begin_run, begin_step, draw_single_step, end_step
from headcount.engine.streams import seed_stream
from headcount.engine.system import BAD_DRIFT, EXPLODED, MOST_AGENTS, Source, System, Workspace, has_offspring

# Bisection to the last bit of a uniform number.
HALVINGS = 50


@kernel
def _begin(system: System, work: Workspace, values: np.ndarray, seed: np.uint64, cells: np.ndarray) -> None:
    begin_run(system, work, values, seed)
    for cell in range(len(cells)):
        work.state[cell] = cells[cell]
    work.fault[0] = 0.0


@kernel
def _follow(system: System, work: Workspace, step: int, row: np.ndarray) -> None:
    recall(system, work, system.stages[1], row)
    begin_step(system, work, step, GIVEN)
    end_step(system, work, step)


@entry
def run_onward(
    system: System,
    work: Workspace,
    agents: Agents,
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
    model, lanes, nobody = by_reference(system), by_reference(work), by_reference(agents)
    for run in range(len(seeds)):
        _begin(model, lanes, values[run], seeds[run], cells[run])
        for step in range(first + 1, records.shape[1]):
            if step > known:
                draw_single_step(model, lanes, nobody, step)
                if lanes.fault[0, 0]:
                    faults[run, 0], faults[run, 1] = step, lanes.fault[0, 0]
                    break
                record(model, lanes, model.stages[1], 0, records[run, step])
            _follow(model, lanes, step, records[run, step])


@kernel
def _next_drift(system: System, work: Workspace, step: int, drift: int, u: float) -> float:
    """Needs the workspace's terms."""
    node = system.drifting[1]
    for place in range(node.last_term - node.first_term, node.inputs):
        work.terms[place] = u
    evaluate(system, work, node, step)
    return work.outputs[drift, 0]


@kernel
def _twin_drift(system: System, real: Workspace, twin: Workspace, step: int, drift: int, value: float) -> float:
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
def _binomial(work: Workspace, trials: float, chance: float) -> float:
    if trials <= 0.0 or not chance > 0.0:
        return 0.0
    return trials if chance >= 1.0 else in_lane(binomials(work.stream, spread(trials), spread(chance), 1), 0)


@kernel
def _twin_flows(system: System, real: Workspace, twin: Workspace, index: int, out: np.ndarray) -> None:
    """One source's flows, by the maximal coupling.

    As many agents as both worlds have there are matched. Each repeats its real move, or its staying, unless that
    has become less likely: then the shortfall go to the moves that have become more so. The rest draw afresh.
    """
    source, start = system.sources[index], system.stages[1].first_recorded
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
    if has_offspring(source) and agents > 0.0:
        _twin_births(system, real, twin, source, out)


@kernel
def _twin_births(system: System, real: Workspace, twin: Workspace, source: Source, out: np.ndarray) -> None:
    """After its litters. A rule has one litter of any dispersion, or several of exact sizes."""
    start, mean, was_mean, was = system.stages[1].first_recorded, 0.0, 0.0, 0.0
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
def _twin_binomial(work: Workspace, was: float, was_trials: float, was_p: float, trials: float, p: float) -> float:
    """The trials that both worlds have keep their outcomes as far as the chances allow."""
    shared = min(was_trials, trials)
    kept = hypergeometric(work.stream, was, was_trials - was, shared)
    if p > was_p:
        kept += _binomial(work, shared - kept, (p - was_p) / (1.0 - was_p))
    elif p < was_p:
        kept = _binomial(work, kept, p / was_p)
    return kept + _binomial(work, trials - shared, p)


@kernel
def _twin_sum(work: Workspace, was: float, was_mean: float, was_d: float, mean: float, d: float) -> float:
    """A Panjer draw that is `was` where the means and dispersions agree, and moves with them where they do not."""
    if mean == was_mean and d == was_d:
        return was
    if mean == 0.0 or was_mean == 0.0:
        return in_lane(panjers(work.stream, spread(mean), spread(d), 1), 0)
    if d < 0.0:
        return _twin_binomial(work, was, np.rint(-was_mean / was_d), -was_d, np.rint(-mean / d), -d)
    if d > 0.0:
        # The Poisson's mean was d G. Given the count, G is gamma; it then gains or loses a part of its shape.
        was_shape, shape = was_mean / was_d, mean / d
        level = _gamma(work, was_shape + was) / (1.0 + was_d)
        was_mean = was_d * level
        if shape < was_shape * (1.0 - 1e-12):
            part = _gamma(work, shape)
            level *= part / (part + _gamma(work, was_shape - shape) + 1e-300)
        mean = d * (level + _gamma(work, shape - was_shape))
    if mean < was_mean:
        return _binomial(work, was, mean / was_mean)
    return was + in_lane(panjers(work.stream, spread(mean - was_mean), spread(0.0), 1), 0)


@kernel
def _gamma(work: Workspace, shape: float) -> float:
    return in_lane(gammas(work.stream, spread(shape)), 0) if shape > 0.0 else 0.0


@kernel
def _twin_step(system: System, real: Workspace, twin: Workspace, step: int, row: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with what the twin does, where `row` is what really happened."""
    stage = system.stages[1]
    sum_terms(system, real, system.drifting[1], 0)
    sum_terms(system, twin, system.drifting[1], 0)
    for drift in range(len(system.drift)):
        column = drift_column(system, row, drift)
        out[column] = _twin_drift(system, real, twin, step, drift, row[column])
        if not abs(out[column]) < np.inf:
            twin.fault[0] = BAD_DRIFT
    for work, own in ((real, row), (twin, out)):
        recall(system, work, stage, own)
        begin_step(system, work, step, GIVEN)
        find_chances(system, work, step, True)
    for index in range(stage.first_source, stage.last_source):
        _twin_flows(system, real, twin, index, out)


@entry
def run_twins(
    system: System,
    rooms: tuple[Workspace, Workspace],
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
    model, real, twin = by_reference(system), by_reference(rooms[0]), by_reference(rooms[1])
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
