"""A model as the kernels see it: flat arrays, and the addresses of its programs.

A particle's state is a vector of *cells*: the number of agents in each cohort and compartment, the drifting
quantities, then the running totals that `entered` and `ever` need. An *edge* is one move of one cohort. The edges
that leave a cell make a *source*, and each edge has *effects*: what one agent taking it adds to each cell. A *term*
is a weighted sum of cells, and is what a program sees of the state.

The edges of a source of offspring are the newborn's. Before them come its *litters*: edges with no effects, whose
flows are the parents.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.vectors import LANES, Rows, new_rows
from headcount.engine.streams import new_stream

# Programs. The first two run once for each parameter value. Each placement's follows the last,
# and then two for each observation: its exact and smooth log density.
BY_COHORT, BY_STEP, START, STEP, FIRST_DRIFT, NEXT_DRIFT, LITTERS, FIRST_PLACEMENT = range(8)
# Marks of faults other than a source's probabilities. Observation k's is BAD_REPORT - k.
BAD_PLACEMENT, BAD_DRIFT, EXPLODED, BAD_REPORT = -1, -2, -3, -4
# The mark of a run that needs a model with more room.
OUTGROWN = -(10**9)
# Past this a count has exploded. A double holds whole numbers exactly up to 4,500 times as many.
MOST_AGENTS = 2e12
KNOWN_COUNTS = 128

PROGRAM = np.dtype(
    [
        (name, np.int64)
        for name in (
            "address", "rows", "inputs", "outputs", "first_input", "first_term", "last_term", "first_source",
            "last_source", "first_edge", "last_edge",
        )
    ]
)  # fmt: skip
# Litter j of a source is the edge `first_litter + j`, and its mean is in the row `litter_row + 2 j` of `Block.litters`.
SOURCE = np.dtype(
    [(name, np.int64) for name in ("cohort", "cell", "first_litter", "first_edge", "last_edge", "litter_row")]
)


class Sparse(NamedTuple):
    """Rows of weights on cells, in compressed form."""

    start: np.ndarray
    cell: np.ndarray
    weight: np.ndarray

    @staticmethod
    def from_dense(matrix: np.ndarray) -> Sparse:
        rows, cells = np.nonzero(matrix)
        return Sparse(
            np.searchsorted(rows, np.arange(len(matrix) + 1)), cells.copy(), matrix[rows, cells].astype(float)
        )


class System(NamedTuple):
    programs: np.ndarray
    sources: np.ndarray
    effects: Sparse
    terms: Sparse
    # Which of its program's inputs each term is, and which term each input of each row is.
    term_input: np.ndarray
    input_rows: np.ndarray
    # [step]: on a network that changes, how far beyond STEP's own terms this step's are.
    term_shift: np.ndarray
    # The state before anyone is placed.
    blank: np.ndarray
    covariates: np.ndarray
    series: np.ndarray
    # [step, running total]: 0 where the total starts afresh, else 1.
    keep: np.ndarray
    # [step, observation]
    reported: np.ndarray
    cohorts: int
    # Each cohort's cells, and how many of them always sum to its size: all, or none if agents are made.
    states: int
    conserved: int
    unbounded: bool
    # The drifting quantities are the cells after the cohorts'.
    drifts: int
    placements: int
    # Edges of the start are numbered from 0, and those of later steps from here.
    start_edges: int


class Block(NamedTuple):
    """Room to step a vector of particles."""

    stream: np.ndarray
    # The parameters, and what follows from them for each cohort and for each step.
    values: np.ndarray
    columns: np.ndarray
    series: np.ndarray
    state: Rows
    terms: Rows
    # The probability of each edge, or a parent's mean number on it; and of staying in each source, or having no litter.
    chance: Rows
    stay: Rows
    # Each litter's mean, and then its dispersion.
    litters: Rows
    flows: Rows
    # For a single run, whose sources share the lanes: which they are, and their agents, probabilities and flows.
    packed_sources: np.ndarray
    packed: Rows
    # One row: 0, or 1 + the source whose probabilities made no sense in that lane, or one of the marks above.
    fault: Rows
    outputs: Rows
    # [observation, count % its length]: counts whose log density has been worked out, and that density;
    # [observation]: the step for which they hold.
    known_counts: np.ndarray
    known_densities: np.ndarray
    known_step: np.ndarray


def new_block(system: System, parameters: int) -> Block:
    return Block(
        stream=new_stream(),
        values=np.zeros(parameters),
        columns=np.zeros((system.cohorts, system.programs[BY_COHORT]["outputs"])),
        series=np.zeros((len(system.series), system.programs[BY_STEP]["outputs"])),
        state=new_rows(len(system.blank)),
        terms=new_rows((system.programs["last_term"] - system.programs["first_term"]).max() + system.drifts + 1),
        chance=new_rows(len(system.effects.start) - 1),
        stay=new_rows(len(system.sources)),
        litters=new_rows(system.cohorts * system.programs[LITTERS]["outputs"]),
        flows=new_rows(len(system.effects.start) - 1),
        packed_sources=np.zeros(LANES, np.int64),
        packed=new_rows(2 + 2 * (system.sources["last_edge"] - system.sources["first_litter"]).max(initial=0)),
        fault=new_rows(1),
        outputs=new_rows(max(3, *system.programs["outputs"][FIRST_DRIFT:])),
        known_counts=np.zeros((system.reported.shape[1], KNOWN_COUNTS)),
        known_densities=np.zeros((system.reported.shape[1], KNOWN_COUNTS)),
        known_step=np.zeros(system.reported.shape[1], np.int64),
    )
