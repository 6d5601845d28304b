"""Laying a model out for the kernels: as cohorts, or as classes with their individual agents."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.engine.agents.neighbours import BITS_AS_LANES, NeighbourSource
from headcount.engine.agents.precision import stable_forms
from headcount.engine.agents.step import AgentLayout, Agents
from headcount.engine.agents.sweeps import EACH, FEW_SOURCES, KINDS, PLAIN, TILTED, TOTALS, SweepSource
from headcount.engine.agents.words import AGENTS_PER_WORD
from headcount.engine.compiler.calls import Source, compile_sources
from headcount.engine.compiler.programs import ProgramSource, TableSource, parts_free_of
from headcount.engine.compiler.vectors import LANES, SINGLE_ROW, new_rows
from headcount.engine.lowering import Lowering, side_by_side
from headcount.engine.system import System
from headcount.errors import InputError
from headcount.model import Model
from headcount.model.agents.population import MAX_DISTINCT
from headcount.model.formulas.expressions import Call, Covariate, Expr, Series, Tally, find
from headcount.process.classes import find_classes
from headcount.process.cohorts import Cohorts
from headcount.process.description import Process

# A judgement, which changes only speed and memory: up to so many numbers are kept for each agent as they stand.
FEW_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Layout:
    """`rows` gives each agent's row of the population, or is empty."""

    lowering: Lowering
    system: System
    agents: AgentLayout
    rows: np.ndarray
    columns: int
    kept_chances: int

    @property
    def process(self) -> Process:
        return self.lowering.process

    @property
    def cohorts(self) -> Cohorts:
        """The system's, which for individual agents are their classes."""
        return self.process.cohorts

    @property
    def per_agent(self) -> bool:
        return len(self.rows) > 0

    def new_agents(self) -> Agents:
        layout = self.agents
        bit_rows = new_rows(len(layout.words) * layout.planes, SINGLE_ROW)
        bits = bit_rows.view(np.uint32).reshape(-1, LANES)
        return Agents(
            layout=layout,
            stream=np.zeros(4 * LANES, np.uint32),
            columns=np.zeros((len(self.rows), self.columns), np.float32),
            spare=np.zeros(LANES * self.columns, np.float32),
            bits=bits,
            before=bits.copy(),
            bit_rows=bit_rows,
            flags=np.zeros_like(layout.members),
            local=new_rows((layout.starts.shape[1] - 1) * layout.members.shape[1], SINGLE_ROW),
            each=new_rows(len(self.rows) * self.kept_chances, SINGLE_ROW),
            result=new_rows(2),
        )

    def states_of(self, bits: np.ndarray) -> np.ndarray:
        """Each agent's state, from one particle's words on the last axis."""
        _, first, length = self.agents.words.T
        number = np.repeat(np.arange(len(first)), length)
        position = ((first + length)[number] - 1 - np.arange(len(number))).astype(np.uint32)
        planes = (bits[..., number * self.agents.planes + plane] >> position & 1 for plane in range(self.agents.planes))
        return np.array([plane << bit for bit, plane in enumerate(planes)], np.uint16).sum(axis=0, dtype=np.uint16)


def lay_out(
    cohorts: Cohorts,
    last_step: int,
    *,
    observed: bool,
    sweeps: Collection[int],
    readout: Sequence[Expr] = (),
    one_run: bool = False,
) -> Layout:
    """With no kinds of sweep, the cohorts draw their own flows. `one_run` promises that only one lane is read."""
    model, network = cohorts.model, cohorts.model.contacts.network
    # Within one group, `nearby` is the same for everyone, and the classes' counts give it.
    one_group = network is None and not model.contacts.group.any()
    across = bool(sweeps) and one_run and one_group
    cohorts = find_classes(model, for_guide=set(sweeps) != {PLAIN}) if sweeps else cohorts
    rows = _order_agents(cohorts, across) if sweeps else np.zeros(0, np.int64)
    stages = (model.flowchart.start, model.flowchart.steps) if sweeps else ()
    exprs = [arrow.probability for arrows in stages for arrow in arrows]
    stable = stable_forms(lambda covariate: float(np.abs(model.covariate(covariate)).max()))
    columns = _own_columns(list(map(stable, exprs)))
    covariates, series = tuple(find(Covariate, *exprs)), tuple(find(Series, *exprs))
    local = tuple(leaf for leaf in find(Tally, *exprs) if leaf.kind == "nearby" and not one_group)
    planes = max((len(model.flowchart) - 1 + across).bit_length(), 1)
    starts, others, weights, seen = _contact_sums(model, rows if local else rows[:0])

    names = model.parameters.names
    sources: dict[Any, Source] = {}
    for stage, arrows in enumerate(stages):
        outputs, ends = tuple(item.probability for item in arrows), tuple((item.source, item.target) for item in arrows)
        program = ProgramSource(tuple(map(stable, outputs)), tuple(find(Tally, *outputs)), names, columns, series)
        # Stays that could grow are always taken by compartment, so that more room leaves the draws in order.
        many = len(dict(ends)) > FEW_SOURCES or (stage == 1 and model.with_room(0).flowchart.guarded)
        # Where sources are drawn together, it takes a survey to tell which of them is at fault.
        for kind in {*sweeps, TOTALS} if TILTED in sweeps or not many else sweeps:
            sources[stage, kind] = SweepSource(program, ends, planes, kind, local, across, many)
    if sweeps:
        sources["table"] = TableSource(columns, names, covariates, single=True)
    if local:
        counted = tuple(tuple(model.flowchart.within(tally.state, present_only=True)) for tally in local)
        sources["neighbours"] = NeighbourSource(counted, planes, bool((weights != 1).any()))
    address = defaultdict(int, zip(sources, compile_sources(list(sources.values())), strict=True))

    words, class_words = _words(-(-cohorts.sizes // (LANES if across else 1)) * bool(sweeps))
    members = [model.population.members(tally.condition)[rows] for tally in local]
    agents = AgentLayout(
        table=address["table"], neighbours=address["neighbours"],
        sweeps=np.array([[address[stage, kind] for kind in KINDS] for stage in range(2)], np.int64),
        words=words, class_words=class_words, planes=planes, across=across,
        unplaced=_unplaced(cohorts.sizes, class_words, planes, across),
        covariates=side_by_side([model.covariate(covariate)[rows] for covariate in covariates], len(rows)),
        series=side_by_side([model.reports.series(item, last_step) for item in series], last_step + 1),
        placed_in=np.array([model.flowchart.entry(item.state) for item in model.placements], np.int64),
        snapshots=network.snapshots(last_step) if network else np.zeros(last_step + 1, np.int64),
        starts=starts, others=others, weights=weights, seen=seen,
        members=255 * side_by_side(members, len(rows)).astype(np.uint8),
        bits_as_lanes=BITS_AS_LANES,
    )  # fmt: skip
    lowering = Lowering(Process(cohorts, last_step, observed=observed, readout=readout))
    system = lowering.system(chances=not (sweeps and one_run))
    return Layout(lowering, system, agents, rows, len(columns), max(map(len, stages)) if EACH in sweeps else 0)


def _own_columns(exprs: list[Expr]) -> tuple[Expr, ...]:
    """The parts that are worked out once for each agent and kept.

    With a stay, each compartment multiplies the same few by its own hazard. Those few are then kept instead.
    """
    parts = [part for part in parts_free_of(exprs, Tally, Series) if find(Covariate, part)]
    pending, factors = list(parts), dict[Expr, None]()
    while pending and len(parts) > FEW_COLUMNS:
        part = pending.pop()
        if isinstance(part, Call) and part.function in ("+", "-", "*", "max"):
            pending += [arg for arg in part.args if find(Covariate, arg)]
        else:
            factors[part] = None
    return tuple(factors if 0 < 2 * len(factors) <= len(parts) else parts)


def _order_agents(classes: Cohorts, across: bool) -> np.ndarray:
    """Each agent's row of the population, by class. Across the lanes, each class is padded to fill them."""
    model, network = classes.model, classes.model.contacts.network
    if model.population.size > MAX_DISTINCT:
        raise InputError(f"{model.name}: at most {MAX_DISTINCT:,} agents can be distinct. Round their covariates.")
    # Runs of agents with the same number of edges keep the processor's branch predictor right.
    order = np.lexsort((np.diff(network.average.indptr) if network else model.contacts.group, classes.of_row))
    rows = np.repeat(order, model.population.counts[order])
    if not across:
        return rows
    parts = np.split(rows, np.cumsum(classes.sizes)[:-1])
    return np.concatenate([np.resize(part, -(-len(part) // LANES) * LANES) for part in parts])


def _words(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    per_class = -(-sizes // AGENTS_PER_WORD)
    class_words, of_class = np.cumsum([0, *per_class]), np.repeat(np.arange(len(sizes)), per_class)
    before = (np.arange(len(of_class)) - class_words[of_class]) * AGENTS_PER_WORD
    lengths = np.minimum(sizes[of_class] - before, AGENTS_PER_WORD)
    return np.column_stack([of_class, np.cumsum(lengths) - lengths, lengths]), class_words


def _unplaced(sizes: np.ndarray, class_words: np.ndarray, planes: int, across: bool) -> np.ndarray:
    """Everyone in the first compartment, but for the lanes left over in each class's last place."""
    bits = np.zeros((class_words[-1], planes, LANES), np.uint32)
    for size, end in zip(sizes, class_words[1:], strict=True):
        if across and size % LANES:
            bits[end - 1, :, size % LANES :] = 1
    return bits.reshape(-1, LANES)


def _contact_sums(model: Model, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`starts`, `others`, `weights` and `seen`, with agents in the layout's order."""
    network = model.contacts.network
    if network is None or not len(rows):
        seen = model.contacts.group[rows]
        starts, others = np.cumsum([0, *np.bincount(seen)])[None], np.argsort(seen, kind="stable")
        weights = np.ones(len(rows))
    else:
        matrices = [matrix[rows][:, rows] for matrix in network.matrices]
        offsets = np.cumsum([0, *(matrix.nnz for matrix in matrices)])
        starts = np.array([matrix.indptr + offset for matrix, offset in zip(matrices, offsets, strict=False)])
        others, weights = (
            np.concatenate([getattr(matrix, name) for matrix in matrices]) for name in ("indices", "data")
        )
        seen = np.arange(len(rows))
    return starts.astype(np.int64), others.astype(np.int32), weights.astype(np.float32), seen.astype(np.int32)
