"""A process as the kernels see it: flat arrays, and the addresses of its programs. `lowering.py` makes it.

A particle's state is a vector of *cells*. An *edge* is one arrow of one cohort, and its *flow* is the number of agents
who take it in a step. The edges of which each agent in a cell takes at most one make a *source*.

The edges of a source of offspring are the newborn's. Before them come its *litters*: edges that change nothing, whose
flows are the parents.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from headcount.engine.compiler.annotations import Rows
from headcount.engine.compiler.jit import inlined
from headcount.engine.compiler.vectors import LANES, new_rows
from headcount.engine.streams import new_stream

# Marks of faults other than a source's probabilities. Observation k's is BAD_REPORT - k.
BAD_PLACEMENT, BAD_DRIFT, EXPLODED, BAD_REPORT = -1, -2, -3, -4
# The mark of a run that needs a model with more room.
OUTGROWN = -(10**9)
# Past this a count has exploded. A double holds whole numbers exactly up to 4,500 times as many.
MOST_AGENTS = 2e12
KNOWN_COUNTS = 128


class Node:
    """One node of the process. Each range runs from its `first` up to, and not including, its `last`."""

    # Its program, and for a stage the program of its litters, or 0.
    address: int
    litters: int
    # The program runs once for each row, which for a stage is each cohort, and has so many inputs and outputs in each.
    rows: int
    inputs: int
    outputs: int
    # Where its rows start in `System.input_rows`, and which rows of `System.terms` are its own.
    first_input: int
    first_term: int
    last_term: int
    first_source: int
    last_source: int
    first_edge: int
    last_edge: int
    # The edge whose flow opens the row of a recorded path in which its own flows lie.
    first_recorded: int


class Source:
    cohort: int
    compartment: int
    cell: int
    # Its litters run from `first_litter` to `first_edge`. The first of all its edges stands for `first_arrow`.
    first_litter: int
    first_edge: int
    last_edge: int
    first_arrow: int
    # Where its first litter's mean is in `Workspace.litters`.
    litter_row: int


class Sparse(NamedTuple):
    """Rows of weights on cells, in compressed form."""

    start: np.ndarray
    cell: np.ndarray
    weight: np.ndarray

    @staticmethod
    def from_dense(matrix: np.ndarray) -> Sparse:
        rows, cells = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
        return Sparse(starts, cells.copy(), matrix[rows, cells].astype(float))


class System(NamedTuple):
    # Arrays of `Node`, named as in the process. `tables` are the programs that fill the workspace's two tables.
    placements: np.ndarray
    drifting: np.ndarray
    stages: np.ndarray
    reports: np.ndarray
    readout: np.ndarray
    tables: np.ndarray
    # The cells of each block of the state, in its shape; and [cell]: its compartment, or 0 outside the counts.
    counts: np.ndarray
    drift: np.ndarray
    totals: np.ndarray
    compartment_of: np.ndarray
    # [cell]: the state before anyone is placed.
    blank: np.ndarray
    sources: np.ndarray
    edges: int
    # [edge, cell]: B. [step, total]: K.
    stoichiometry: Sparse
    carried: np.ndarray
    # [term, cell]; which of its node's terms each input of each row is; and [step]: on a network that changes, how far
    # beyond its stage's own terms this step's are.
    terms: Sparse
    input_rows: np.ndarray
    term_shift: np.ndarray
    # [cohort, covariate] and [step, series]: what the tables are worked out from. [step, observation]
    covariates: np.ndarray
    series: np.ndarray
    reported: np.ndarray
    # Whether each cohort's counts always sum to its size, and whether placing makes agents.
    conserved: bool
    unbounded: bool


@inlined
def stage_of(system: System, step: int) -> Node:
    """That of the moves into `step`."""
    return system.stages[min(step, 1)]


@inlined
def has_offspring(source: Source) -> bool:
    return source.first_litter < source.first_edge


class Workspace(NamedTuple):
    """Room to step a vector of particles."""

    stream: np.ndarray
    # The parameters, and the tables of what follows from them for each cohort and for each step.
    values: np.ndarray
    columns: np.ndarray
    series: np.ndarray
    state: Rows
    # The inputs of the node in hand, and its outputs unless it is a stage.
    terms: Rows
    outputs: Rows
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
    # [observation, count % its length]: counts whose log density has been worked out, and that density;
    # [observation]: the step for which they hold.
    known_counts: np.ndarray
    known_densities: np.ndarray
    known_step: np.ndarray


def new_workspace(system: System, parameters: int) -> Workspace:
    others = np.concatenate([system.placements, system.drifting, system.reports, system.readout])
    sources = system.sources
    nodes, (by_cohort, by_step) = np.concatenate([system.stages, others]), system.tables
    return Workspace(
        stream=new_stream(),
        values=np.zeros(parameters),
        columns=np.zeros((by_cohort["rows"], by_cohort["outputs"])),
        series=np.zeros((by_step["rows"], by_step["outputs"])),
        state=new_rows(len(system.blank)),
        terms=new_rows(np.maximum(nodes["last_term"] - nodes["first_term"], nodes["inputs"]).max(initial=1)),
        outputs=new_rows(others["outputs"].max()),
        chance=new_rows(system.edges),
        stay=new_rows(len(sources)),
        litters=new_rows(2 * (sources["first_edge"] - sources["first_litter"]).sum()),
        flows=new_rows(system.edges),
        packed_sources=np.zeros(LANES, np.int64),
        packed=new_rows(2 + 2 * (sources["last_edge"] - sources["first_litter"]).max(initial=0)),
        fault=new_rows(1),
        known_counts=np.zeros((len(system.reports), KNOWN_COUNTS)),
        known_densities=np.zeros((len(system.reports), KNOWN_COUNTS)),
        known_step=np.zeros(len(system.reports), np.int64),
    )
