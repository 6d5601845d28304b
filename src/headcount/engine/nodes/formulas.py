"""Evaluating a node's formulas: add up its terms from the state, then run its program on them."""

from __future__ import annotations

import numpy as np

from headcount.engine.compiler.annotations import Rows, Vector
from headcount.engine.compiler.calls import call
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.programs import ProgramArguments, TableArguments
from headcount.engine.compiler.vectors import spread
from headcount.engine.system import Node, Sparse, System, Workspace


@kernel
def fill_tables(system: System, work: Workspace, values: np.ndarray) -> None:
    """Take the parameters' values, and work out all that depends on them alone."""
    for index in range(len(values)):
        work.values[index] = values[index]
    for number, known, out in ((0, system.covariates, work.columns), (1, system.series, work.series)):
        call(system.tables[number].address, TableArguments(parameters=values, known=known, out=out, rows=len(known)))


@inlined
def sum_cells(matrix: Sparse, row: int, state: Rows) -> Vector:
    total = spread(0.0)
    for entry in range(matrix.start[row], matrix.start[row + 1]):
        total += state[matrix.cell[entry]] * matrix.weight[entry]
    return total


@kernel
def sum_terms(system: System, work: Workspace, node: Node, shift: int) -> None:
    """`shift` is the step's `term_shift` for a stage, and otherwise 0."""
    for term in range(node.last_term - node.first_term):
        work.terms[term] = sum_cells(system.terms, node.first_term + shift + term, work.state)


@kernel
def run_program(system: System, work: Workspace, node: Node, address: int, step: int, out: Rows) -> None:
    """On the workspace's terms. The program is the node's own, or another that reads the same inputs."""
    arguments = ProgramArguments(
        parameters=work.values, columns=work.columns, series=work.series[step], inputs=work.terms,
        input_rows=system.input_rows[node.first_input :], out=out, rows=node.rows,
    )  # fmt: skip
    call(address, arguments)


@inlined
def evaluate(system: System, work: Workspace, node: Node, step: int) -> None:
    """Fill `work.outputs`, from the workspace's terms."""
    run_program(system, work, node, node.address, step, work.outputs)
