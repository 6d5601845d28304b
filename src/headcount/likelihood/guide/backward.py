"""The guide's backward pass: each page from the one after it, and from that step's reports."""

from __future__ import annotations

import math

import numpy as np

from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import in_lane, with_lane
from headcount.engine.step import find_chances, observation_program, prepare_step, run_program, stage_of, sum_terms
from headcount.engine.system import STEP, Block, Sparse, System
from headcount.likelihood.guide.barriers import add_barriers
from headcount.likelihood.guide.newton import aim, expected_psi, face_page, wanted_tilt
from headcount.likelihood.guide.saddlepoint import steered
from headcount.likelihood.guide.tilt import Guide, Solver, log_norm, tilt_chances, triangle

# Curvature that changes log psi by less than this across the particles is dropped. What is lost adds up over the steps,
# so a series longer than so many has a bound that is smaller in proportion.
NEGLIGIBLE_CURVATURE, SHORT_SERIES = 0.01, 60
# Growth multiplies the particles' early luck, so large counts differ among them by a share, and not by a square root.
# It is about 1 / sqrt(n) for an epidemic that grew from n = 1,000.
RELATIVE_SPREAD = 0.03
# Many densities end at a count of 0, so their differences are taken a little above it.
SMALLEST_COUNT = 0.25


@inlined
def _load_nominal(block: Block, nominal: np.ndarray) -> None:
    for cell in range(len(nominal)):
        block.state[cell] = nominal[cell]


@inlined
def _add_scaled(row: np.ndarray, other: np.ndarray, factor: float) -> None:
    for cell in range(len(row)):
        row[cell] += factor * other[cell]


@inlined
def _add_term(terms: Sparse, term: int, amount: float, row: np.ndarray) -> None:
    for entry in range(terms.start[term], terms.start[term + 1]):
        row[terms.cell[entry]] += amount * terms.weight[entry]


@kernel
def write_page(
    system: System, block: Block, guide: Guide, solver: Solver, by_term: np.ndarray, page: int, step: int
) -> float:
    """Returns what the next step's tilts stand to gain."""
    gain = 0.0
    if step == len(system.reported) - 1:
        guide.rank[page], guide.level[page] = 0, 0.0
        for cell in range(len(system.blank)):
            guide.form[page, 0, cell] = 0.0
    else:
        gain = _pull_back(system, block, guide, solver, by_term, page, step)
    _load_nominal(block, guide.nominal[page])
    for observation in range(system.reported.shape[1]):
        if system.reported[step, observation] and not guide.thinned.due[step, observation]:
            _add_report(system, block, guide, by_term, page, step, observation)
    add_barriers(guide, page, step)
    _drop_idle_curvature(system, guide, page, guide.edge_form.shape[2] - guide.multiplier.shape[1] - 1)
    program, effects, form = system.programs[stage_of(step)], system.effects, guide.form[page]
    for edge in range(program.first_edge, program.last_edge):
        for k in range(guide.rank[page] + 1):
            total = 0.0
            for entry in range(effects.start[edge], effects.start[edge + 1]):
                total += effects.weight[entry] * form[k, effects.cell[entry]]
            guide.edge_form[page, edge, k] = total
    add_matched_rows(system, guide, page, step)
    return gain


@kernel
def add_matched_rows(system: System, guide: Guide, page: int, step: int) -> None:
    """Past the page's rank, the sum of each report above 0 that has a multiplier."""
    program, thinned, k = system.programs[stage_of(step)], guide.thinned, guide.rank[page]
    for j in range(steered(guide, step)):
        entry = thinned.entries[thinned.first[step] + j]
        if entry.value > 0.0:
            k += 1
            for edge in range(program.first_edge, program.last_edge):
                guide.edge_form[page, edge, k] = thinned.effect[entry.sum, edge]


@kernel
def _pull_back(
    system: System, block: Block, guide: Guide, solver: Solver, by_term: np.ndarray, page: int, step: int
) -> float:
    """The slope and curvature of the next step's look-ahead, at this step's nominal state.

    The step is linearised at its nominal tilts, as in iterative LQR, so the forward pass goes uphill.
    """
    program, cells = system.programs[STEP], len(system.blank)
    thinned, form, later = guide.thinned, guide.form[page], guide.form[page + 1]
    _load_nominal(block, guide.nominal[page])
    prepare_step(system, block, step + 1)
    face_page(system, block, guide, solver, page + 1, step + 1)
    gain, rank = aim(system, block, guide, solver, page + 1, step + 1, 1)
    look_ahead = gain + expected_psi(system, block, guide, solver, page + 1, step + 1, rank)
    guide.rank[page], guide.level[page] = rank, in_lane(look_ahead, 0)
    for edge in range(program.first_edge, program.last_edge):
        solver.change[edge] = wanted_tilt(solver, guide.edge_form[page + 1], rank, edge) - solver.tilt[edge]

    for k in range(rank + 1):
        for cell in range(cells):
            form[k, cell] = later[k, cell] if k <= guide.rank[page + 1] else 0.0
    k, keep = guide.rank[page + 1], system.keep[step + 1]
    for j in range(steered(guide, step + 1)):
        entry = thinned.entries[thinned.first[step + 1] + j]
        _add_term(thinned.cells, entry.sum, solver.tau[j, 0], form[0])
        if entry.value > 0.0:
            k += 1
            _add_term(thinned.cells, entry.sum, 1.0, form[k])
    for k in range(rank + 1):
        for total in range(len(keep)):
            form[k, cells - len(keep) + total] *= keep[total]
        if k:
            _add_scaled(form[0], form[k], -solver.pull[k, 0])
    _add_numbers_at_risk(system, guide, solver, page)
    for nudged in range(program.inputs):
        _add_changing_chances(system, block, guide, solver, by_term, page, step, nudged)
    # The step's own noise blurs the curvature.
    for k in range(1, rank + 1):
        for j in range(1, k):
            _add_scaled(form[k], form[j], -solver.matrix[triangle(k) + j, 0])
        for cell in range(cells):
            form[k, cell] *= solver.matrix[triangle(k) + k, 0]
    return in_lane(gain, 0)


@inlined
def _worth(guide: Guide, solver: Solver, page: int, edge: int, k: int) -> float:
    """What one more agent on an edge of the next step adds to form[k]; to the slope, beyond its tilt."""
    return guide.edge_form[page + 1, edge, k] if k else solver.change[edge, 0]


@inlined
def _mean_worth(system: System, guide: Guide, solver: Solver, page: int, source: int, k: int) -> float:
    mean = 0.0
    for edge in range(system.sources[source].first_edge, system.sources[source].last_edge):
        mean += solver.chance[edge, 0] * _worth(guide, solver, page, edge, k)
    return mean


@inlined
def _add_numbers_at_risk(system: System, guide: Guide, solver: Solver, page: int) -> None:
    for index in range(system.programs[STEP].first_source, system.programs[STEP].last_source):
        cell = system.sources[index].cell
        guide.form[page, 0, cell] += in_lane(log_norm(system, solver, index), 0)
        for k in range(guide.rank[page] + 1):
            guide.form[page, k, cell] += _mean_worth(system, guide, solver, page, index, k)


@kernel
def _add_changing_chances(
    system: System, block: Block, guide: Guide, solver: Solver, by_term: np.ndarray, page: int, step: int, nudged: int
) -> None:
    """The state also acts through the probabilities. Their own program is run with one input nudged in lane 1."""
    program, rank = system.programs[STEP], guide.rank[page]
    inputs = system.term_input[program.first_term : program.last_term]
    for term in range(len(inputs)):
        value = block.terms[term, 0]
        block.terms[term] = with_lane(value, 1, value + _nudge(value) if inputs[term] == nudged else value)
        for k in range(rank + 1):
            by_term[term, k] = 0.0
    find_chances(system, block, step + 1, False)
    tilt_chances(system, block, solver, STEP)
    for index in range(program.first_source, program.last_source):
        source, norms = system.sources[index], log_norm(system, solver, index)
        term, agents = (
            system.input_rows[program.first_input + source.cohort * program.inputs + nudged],
            block.state[source.cell, 0],
        )
        by_term[term, 0] += agents * (in_lane(norms, 1) - in_lane(norms, 0))
        for edge in range(source.first_edge, source.last_edge):
            extra = agents * (solver.chance[edge, 1] - solver.chance[edge, 0])
            for k in range(rank + 1 if extra != 0.0 else 0):
                by_term[term, k] += extra * _worth(guide, solver, page, edge, k)
    for term in range(len(inputs)):
        if inputs[term] == nudged:
            for k in range(rank + 1):
                slope = by_term[term, k] / _nudge(block.terms[term, 0])
                _add_term(system.terms, program.first_term + term, slope, guide.form[page, k])


@inlined
def _nudge(term: float) -> float:
    return 0.001 + 1e-5 * abs(term)


@inlined
def _spacing(count: float) -> float:
    return max(0.2, 0.05 * math.sqrt(abs(count)))


@kernel
def _add_report(
    system: System, block: Block, guide: Guide, by_term: np.ndarray, page: int, step: int, observation: int
) -> None:
    """Add a report's smooth log density, by central differences. Its curvature lies along its mean's slope."""
    number = observation_program(system, observation) + 1
    program, counts, out = system.programs[number], block.terms, block.outputs
    gradient, along, lifted = by_term[:, 0], by_term[:, 1], by_term[:, 2]
    sum_terms(system, block, number, step)
    for j in range(program.inputs):
        lifted[j] = max(SMALLEST_COUNT - counts[j, 0], 0.0)
        counts[j] += lifted[j]
    bend, rise, lift, level = 0.0, 0.0, 0.0, 0.0
    for j in range(program.inputs):
        count = counts[j, 0]
        spacing = _spacing(count)
        counts[j] = with_lane(with_lane(count, 1, count + spacing), 2, count - spacing)
        run_program(system, block, number, step, out)
        counts[j] = count
        gradient[j], along[j] = ((out[0, 1] - out[0, 2]) / (2 * spacing), (out[1, 1] - out[1, 2]) / (2 * spacing))
        bend += 2.0 * out[0, 0] - out[0, 1] - out[0, 2]
        rise += (along[j] * spacing) ** 2
        lift += along[j] * lifted[j]
        level -= gradient[j] * lifted[j]
    if program.inputs == 0 or not math.isfinite(bend + rise):
        return
    # Far out in a heavy tail the density is convex. Its size still sets a sound length of step.
    curvature = abs(bend) / rise if rise > 0.0 else 0.0
    guide.rank[page] += 1
    guide.level[page] += level + out[0, 0] - 0.5 * curvature * lift * lift
    slope, curve = guide.form[page, 0], guide.form[page, guide.rank[page]]
    for cell in range(len(curve)):
        curve[cell] = 0.0
    for j in range(program.inputs):
        _add_term(system.terms, program.first_term + j, gradient[j] + curvature * along[j] * lift, slope)
        _add_term(system.terms, program.first_term + j, math.sqrt(curvature) * along[j], curve)


@kernel
def _drop_idle_curvature(system: System, guide: Guide, page: int, max_rank: int) -> None:
    """Rotate the curvature's rows apart (one-sided Jacobi), and keep those that the particles can feel."""
    form, variance, rank = guide.form[page], guide.variance, guide.rank[page]
    for cell in range(len(variance)):
        count = guide.nominal[page, cell]
        variance[cell] = 0.2 + count + (RELATIVE_SPREAD * count) ** 2
    # Where a cohort's size is fixed, its first state need not appear.
    for k in range(rank + 1):
        for first in range(0, system.cohorts * system.states, system.states):
            for cell in range(first + system.states - 1, first - 1, -1):
                form[k, cell] = (
                    form[k, cell] - form[k, first] * (cell - first < system.conserved) if guide.live[cell] else 0.0
                )
    for _ in range(2):
        for k in range(1, rank):
            for j in range(k + 1, rank + 1):
                _rotate(form[k], form[j], variance)
    negligible = NEGLIGIBLE_CURVATURE * min(SHORT_SERIES / len(system.reported), 1.0)
    while rank > max_rank or (rank > 0 and _spread(form[rank], form[rank], variance) < negligible):
        rank -= 1
    guide.rank[page] = rank


@inlined
def _spread(left: np.ndarray, right: np.ndarray, variance: np.ndarray) -> float:
    """The covariance of two forms, were the cells independent with these variances."""
    total = 0.0
    for cell in range(len(variance)):
        total += left[cell] * right[cell] * variance[cell]
    return total


@kernel
def _rotate(left: np.ndarray, right: np.ndarray, variance: np.ndarray) -> None:
    """Make two forms uncorrelated, with the larger on the left. The sum of their squares is unchanged."""
    gap = _spread(left, left, variance) - _spread(right, right, variance)
    overlap = 2.0 * _spread(left, right, variance)
    if gap >= 0.0 and abs(overlap) <= 0.02 * gap:
        return
    radius = math.sqrt(gap * gap + overlap * overlap)
    cosine, sine = (gap + radius, overlap) if gap >= 0.0 else (overlap, radius - gap)
    scale = 1.0 / math.sqrt(cosine * cosine + sine * sine)
    for cell in range(len(variance)):
        a, b = left[cell] * scale, right[cell] * scale
        left[cell], right[cell] = cosine * a + sine * b, cosine * b - sine * a
