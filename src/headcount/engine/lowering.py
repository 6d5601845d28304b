"""From a process to a `System`. This alone decides where each cell, edge and term lies."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from headcount.engine.compiler.annotations import record_type
from headcount.engine.compiler.calls import compile_sources
from headcount.engine.compiler.programs import ProgramSource, TableSource, parts_free_of
from headcount.engine.packing import Packing
from headcount.engine.system import Node, Source, Sparse, System
from headcount.model.formulas.expressions import Covariate, Expr, Name, Series, Tally, find
from headcount.process import nodes
from headcount.process.description import Entries, Process


class Lowering:
    """`cells` packs the blocks of the state, and `edges` each moving node's flows as [cohort, arrow]."""

    def __init__(self, process: Process) -> None:
        self.process, self._moving = process, [*process.placements, *process.stages]
        self.cells = Packing({name: block.shape for name, block in process.blank.items()})
        self.edges = Packing({node: (len(process.cohorts), len(node.arrows)) for node in self._moving})

    def weights(self, tallies: Iterable[Tally]) -> np.ndarray:
        """[cell]: the weights that add up these terms, which must be the same for everyone."""
        rows = self._matrix([(self.process.term(tally).entries, 0) for tally in tallies], 1)
        return np.bincount(rows.cell, rows.weight, self.cells.size)

    @cached_property
    def _tables(self) -> tuple[TableSource, TableSource]:
        """What does not depend on the state is worked out once for each parameter value: by cohort, and by step."""
        formulas, names = self.process.formulas, self.process.model.parameters.names
        by_step = tuple(part for part in parts_free_of(formulas, Tally, Covariate, Name) if find(Series, part))
        return (
            TableSource(parts_free_of(formulas, Tally, Series, Name), names, tuple(find(Covariate, *formulas))),
            TableSource(by_step, names, tuple(find(Series, *formulas))),
        )

    def program(self, node: nodes.Node, formulas: Sequence[Expr]) -> ProgramSource:
        """For formulas that read what the node's own do, such as their derivatives."""
        by_cohort, by_step = self._tables
        inputs = (*node.terms, *node.given)
        return ProgramSource(tuple(formulas), inputs, by_cohort.parameters, by_cohort.formulas, by_step.formulas)

    def system(self, *, chances: bool = True) -> System:
        """Without `chances`, the stages' probabilities are left to distinct agents' own sweeps."""
        process, (by_cohort, by_step) = self.process, self._tables
        cohorts, model, steps, step = process.cohorts, process.model, process.last_step + 1, process.stages[1]
        groups = process.placements, process.drifting, process.stages, process.reports, [process.readout]
        every = [node for group in groups for node in group]
        programs = [
            self.program(node, node.formulas if chances or node not in process.stages else ()) for node in every
        ]
        *addresses, litters = compile_sources([*self._tables, *programs, self.program(step, step.litters)])
        lowered = np.zeros(2 + len(every), record_type(Node))
        lowered["address"], lowered["rows"] = addresses, [len(cohorts), steps, *[1] * len(every)]
        lowered["outputs"] = [len(by_cohort.formulas), len(by_step.formulas), *(len(node.formulas) for node in every)]
        records = dict(zip(every, lowered[2:], strict=True))
        records[step]["litters"] = litters * bool(step.litters)
        terms, input_rows, term_shift = self._wire_terms(records)
        sources, stoichiometry = self._wire_edges(records)
        tables, placements, drifting, stages, reports, readout = np.split(
            lowered, np.cumsum([2, *map(len, groups[:-1])])
        )
        counts, drift, totals = (self.cells.places[name] for name in ("counts", "drift", "totals"))
        reported = [model.reports.on_steps(item.name, process.last_step) for item in process.observations]
        return System(
            placements=placements, drifting=drifting, stages=stages, reports=reports, readout=readout, tables=tables,
            counts=counts, drift=drift, totals=totals, blank=self.cells.pack(process.blank),
            compartment_of=self.cells.pack({"counts": np.indices(counts.shape)[1]}).astype(np.int64),
            sources=sources, edges=self.edges.size, stoichiometry=stoichiometry,
            carried=side_by_side([process.carried(total) for total in process.totals], steps),
            terms=terms, input_rows=input_rows, term_shift=term_shift,
            covariates=side_by_side(list(map(cohorts.covariate, find(Covariate, *by_cohort.known))), len(cohorts)),
            series=side_by_side([process.series(item) for item in find(Series, *by_step.known)], steps),
            reported=~np.isnan(side_by_side(reported, steps)),
            conserved=not model.contacts.growing, unbounded=model.unbounded,
        )  # fmt: skip

    def _wire_terms(self, records: dict[nodes.Node, np.void]) -> tuple[Sparse, np.ndarray, np.ndarray]:
        """The system's `terms`, `input_rows` and `term_shift`."""
        process, parts, count, input_rows = self.process, list[tuple[Entries, int]](), 0, list[int]()
        for node, record in records.items():
            record["rows"] = len(process.cohorts) if node in process.stages else 1
            record["first_term"], record["first_input"] = count, len(input_rows)
            record["inputs"] = len(node.terms) + len(node.given)
            rows = np.tile(np.arange(record["inputs"]), (record["rows"], 1))
            for k, term in enumerate(map(process.term, node.terms)):
                rows[:, k] = count - record["first_term"] + term.seen[: record["rows"]]
                parts.append((term.entries, count))
                count += term.sums
            record["last_term"] = count
            input_rows += rows.ravel().tolist()
        snapshots, shifts = process.cohorts.snapshots(process.last_step), [0]
        for snapshot in range(1, snapshots.max() + 1):
            shifts.append(count - records[process.stages[1]]["first_term"])
            for tally in process.stages[1].terms:
                term = process.term(tally, snapshot)
                parts.append((term.entries, count))
                count += term.sums
        return self._matrix(parts, count), np.array(input_rows, np.int64), np.take(shifts, snapshots)

    def _wire_edges(self, records: dict[nodes.Node, np.void]) -> tuple[np.ndarray, Sparse]:
        """The system's `sources` and `stoichiometry`."""
        sources, parts = np.zeros(0, record_type(Source)), []
        for node in self._moving:
            record, span = records[node], self.edges.spans[node]
            record["first_edge"], record["last_edge"], record["first_source"] = span.start, span.stop, len(sources)
            record["first_recorded"] = span.start if node is self.process.stages[1] else 0
            sources = np.concatenate([sources, self._sources(node)])
            record["last_source"] = len(sources)
            parts += [(entries, span.start) for entries in self.process.stoichiometry(node)]
        litters = sources["first_edge"] - sources["first_litter"]
        sources["litter_row"] = 2 * (np.cumsum(litters) - litters)
        return sources, self._matrix(parts, self.edges.size)

    def _sources(self, node: nodes.Node) -> np.ndarray:
        edges, first = self.edges.places[node], 0
        groups = [list(own) for _, own in groupby(node.arrows, lambda arrow: (arrow.source, arrow.draw))]
        sources = np.zeros((len(edges), len(groups)), record_type(Source))
        for column, arrows in zip(sources.T, groups, strict=True):
            column["cohort"] = np.arange(len(edges))
            column["compartment"] = arrows[0].source
            column["first_arrow"] = first
            column["cell"], column["first_litter"] = self.cells.places["counts"][:, arrows[0].source], edges[:, first]
            column["first_edge"] = edges[:, first] + sum(arrow.litter is not None for arrow in arrows)
            column["last_edge"], first = edges[:, first] + len(arrows), first + len(arrows)
        return sources.ravel()

    def _matrix(self, parts: Sequence[tuple[Entries, int]], rows: int) -> Sparse:
        """Each part comes with the row at which it starts."""
        columns = [(part.row + first, self.cells.places[part.block][part.place], part.weight) for part, first in parts]
        row, cell, weight = map(np.concatenate, zip([np.zeros(0, np.int64)] * 3, *columns, strict=True))
        order = np.argsort(row, kind="stable")
        return Sparse(np.searchsorted(row[order], np.arange(rows + 1)), cell[order], weight[order].astype(float))


def side_by_side(columns: list[np.ndarray], length: int) -> np.ndarray:
    return np.ascontiguousarray(np.reshape(columns, (len(columns), length)).T, dtype=float)
