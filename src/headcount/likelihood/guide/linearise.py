"""How a tilted step responds to the state x that it starts from, at fixed tilts, in the first lane.

A source's n agents have mean flows n q, and add n log Z to the log expectation (see `engine/nodes/transitions.py`).
Both depend on x through n itself, and through each term that a probability reads. The probabilities' derivatives are
the process's own formulas. For an edge e, with the chance of staying making up the difference,

    d log Z / dp_e = (exp(eta_e) - 1) / Z,    dq_i / dp_e = [i = e] exp(eta_e) / Z - q_i d log Z / dp_e.

Where nobody stays, the other edges make it up in proportion, so Z takes the place of the 1, and q_i also loses q_i
dp_e.

For offspring, Z = P(no litter) + sum of p_j G_j, and a parent's mean number is M = sum of q_j m_j z / w_j, in the
symbols of `engine/nodes/offspring.py`. Each litter's p, m and d may read terms. The newborn's shares do not.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows, record_type
from headcount.engine.compiler.calls import compile_sources
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vectors import in_lane, new_rows
from headcount.engine.layout import Layout
from headcount.engine.nodes.formulas import run_program
from headcount.engine.nodes.offspring import litter_row
from headcount.engine.nodes.transitions import Tilted, find_chances, log_norm, tilt_chances
from headcount.engine.system import Source, System, Workspace, has_offspring
from headcount.likelihood.guide.twisting import add_cells
from headcount.process.nodes import LITTER_MEAN, PROBABILITY

# A power under 1 has no slope at a count of 0, so slopes are taken at least this far from it. It is a judgement: far
# less than one agent, and enough to keep the slope of a square root near 20.
LEAST_TERM = 5e-4


class Partial:
    """The derivative of one `quantity` of an edge in one term."""

    edge: int
    quantity: int
    term: int
    # The term then adds `of_norm` to n log Z, `of_edge` to the edge's flow, and `of_source` times q to each flow of its
    # source.
    of_norm: float
    of_edge: float
    of_source: float


class Slopes(NamedTuple):
    # The addresses of programs: the later stage's `slopes`; and [observation], its smooth density and its `slopes`.
    of_stage: int
    smooth: np.ndarray
    of_reports: np.ndarray
    outputs: Rows
    # One `Partial` for each output of the stage's program; and [source]: where its own start.
    partials: np.ndarray
    first: np.ndarray
    # Room for a number for each edge, and for each term.
    worth: np.ndarray
    by_term: np.ndarray


def find_slopes(layout: Layout, *, wanted: bool) -> Slopes:
    lowering, system, stage = layout.lowering, layout.system, layout.process.stages[1]
    node, slopes, reports = system.stages[1], stage.slopes if wanted else [], layout.process.reports * wanted
    programs = [lowering.program(item, formulas) for item in reports for formulas in (item.smooth[:1], item.slopes)]
    if wanted:
        programs.append(lowering.program(stage, [slope.formula for slope in slopes]))
    addresses = np.array(compile_sources(programs) or [0], np.int64)
    partials = np.zeros((node["rows"], len(slopes)), record_type(Partial))
    terms = node["last_term"] - node["first_term"]
    input_rows = system.input_rows[node["first_input"] :][: node["rows"] * node["inputs"]].reshape(node["rows"], -1)
    partials["edge"] = lowering.edges.places[stage][:, [slope.arrow for slope in slopes]]
    partials["quantity"] = [slope.quantity for slope in slopes]
    partials["term"] = input_rows[:, [slope.term for slope in slopes]]
    return Slopes(
        of_stage=int(addresses[-1]), smooth=addresses[:-1:2].copy(), of_reports=addresses[1::2].copy(),
        outputs=new_rows(max([partials.size, *(len(item.slopes) for item in reports)])), partials=partials.ravel(),
        first=np.searchsorted(partials["edge"].ravel(), [*system.sources["first_litter"], system.edges]),
        worth=np.zeros(system.edges), by_term=np.zeros(max([terms, *system.reports["inputs"]])),
    )  # fmt: skip


@kernel
def linearise_step(system: System, work: Workspace, tilted: Tilted, slopes: Slopes, step: int) -> None:
    """Fill in the partials. Needs the step's terms and its tilted chances."""
    stage, raised = system.stages[1], False
    for term in range(stage.last_term - stage.first_term):
        if 0.0 <= work.terms[term, 0] < LEAST_TERM:
            work.terms[term], raised = LEAST_TERM, True
    if raised and stage.litters:  # a litter that nobody has holds no mean to take a slope from
        find_chances(system, work, step, False)
        tilt_chances(system, work, stage, tilted)
    run_program(system, work, stage, slopes.of_stage, step, slopes.outputs)
    for index in range(stage.first_source, stage.last_source):
        source = system.sources[index]
        for number in range(slopes.first[index], slopes.first[index + 1]):
            partial = slopes.partials[number]
            if has_offspring(source):
                of_norm, of_edge, of_source = _of_litter(work, tilted, source, index, partial)
            else:
                of_edge = math.exp(tilted.tilt[partial.edge, 0]) / tilted.norm[index, 0]
                # Where nobody stays, the other edges make up the difference.
                of_norm = of_edge - (1.0 / tilted.norm[index, 0] if work.stay[index, 0] else 1.0)
                of_source = -of_norm if work.stay[index, 0] else -of_edge
            scale = work.state[source.cell, 0] * slopes.outputs[number, 0]
            if not math.isfinite(scale * (of_norm + of_source)):
                scale = of_norm = of_edge = of_source = 0.0
            partial.of_norm, partial.of_edge, partial.of_source = scale * of_norm, scale * of_edge, scale * of_source


@inlined
def _of_litter(
    work: Workspace, tilted: Tilted, source: Source, index: int, partial: Partial
) -> tuple[float, float, float]:
    """d log Z, 0 and dM / M, for one parent."""
    plain, worth, mean = 0.0, 0.0, 0.0
    for edge in range(source.first_edge, source.last_edge):
        plain, worth = plain + work.chance[edge, 0], worth + work.chance[edge, 0] * math.exp(tilted.tilt[edge, 0])
        mean += tilted.chance[edge, 0]
    row, q, log_z = litter_row(source, partial.edge), tilted.chance[partial.edge, 0], tilted.norm[index, 0]
    z, m, d, own_mean = worth / plain, work.litters[row, 0], work.litters[row + 1, 0], tilted.litters[row, 0]
    w, near_poisson = 1.0 - d * (z - 1.0), abs(d * (z - 1.0)) < 1e-6
    # log G = m * per_mean
    per_mean = z - 1.0 if near_poisson else -math.log(w) / d
    if partial.quantity == PROBABILITY:
        of_litter, of_mean = math.exp(m * per_mean - log_z), 0.0
        of_norm = of_litter - math.exp(-log_z)
    elif partial.quantity == LITTER_MEAN:
        of_norm = of_litter = q * per_mean
        of_mean = q * z / w
    else:
        of_norm = of_litter = q * m * (0.5 * (z - 1.0) ** 2 if near_poisson else ((z - 1.0) / w - per_mean) / d)
        of_mean = q * own_mean * (z - 1.0) / w
    return of_norm, 0.0, (of_litter * own_mean + of_mean) / mean - of_norm


@kernel
def add_flow_slopes(system: System, tilted: Tilted, slopes: Slopes, step: int, norms: float, row: np.ndarray) -> None:
    """row += the gradient in x of `slopes.worth` . (mean flows) + `norms` * (sum of n log Z)."""
    stage, worth, by_term = system.stages[1], slopes.worth, slopes.by_term
    for term in range(stage.last_term - stage.first_term):
        by_term[term] = 0.0
    for index in range(stage.first_source, stage.last_source):
        source, mean = system.sources[index], 0.0
        for edge in range(source.first_edge, source.last_edge):
            mean += tilted.chance[edge, 0] * worth[edge]
        row[source.cell] += mean + (norms * in_lane(log_norm(system, tilted, index), 0) if norms else 0.0)
        for number in range(slopes.first[index], slopes.first[index + 1]):
            partial = slopes.partials[number]
            by_term[partial.term] += (
                norms * partial.of_norm + worth[partial.edge] * partial.of_edge + mean * partial.of_source
            )
    for term in range(stage.last_term - stage.first_term):
        add_cells(system.terms, stage.first_term + system.term_shift[step] + term, by_term[term], row)
