"""Turning a checked model into a `System`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from headcount.engine.compiler.programs import ProgramSource, compile_programs, largest_parts
from headcount.engine.system import (
    BY_COHORT,
    BY_STEP,
    FIRST_DRIFT,
    FIRST_PLACEMENT,
    LITTERS,
    NEXT_DRIFT,
    PROGRAM,
    SOURCE,
    START,
    STEP,
    Sparse,
    System,
)
from headcount.model import Model
from headcount.model.drift import Drift, drift_leaf
from headcount.model.flowchart import Arrow
from headcount.model.formulas.distributions import Distribution
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import (
    ONE,
    Covariate,
    Expr,
    Name,
    Number,
    Series,
    Tally,
    call,
    combine,
    find,
    rewrite,
)
from headcount.model.rules import Observation, Placement
from headcount.process.cohorts import Cohorts, find_cohorts

# The input of a placement's program: how far above its least value the number of agents is.
_EXCESS = Name("excess")


@dataclass(frozen=True)
class _Rows:
    """Part of a sparse matrix, as coordinates."""

    count: int
    row: np.ndarray
    cell: np.ndarray
    weight: np.ndarray


def placement_arrows(model: Model) -> list[Arrow]:
    """With no population, placing makes agents."""
    return [Arrow(0, model.flowchart.entry(item.state), ONE, None, birth=model.unbounded) for item in model.placements]


def build_system(
    cohorts: Cohorts, last_step: int, *, observed: bool, readout: Sequence[Expr] = (), chances: bool = True
) -> System:
    """Lay out steps 0 to `last_step`. Unless `observed`, the data's reports are left out.

    A `readout` becomes the last program. Without `chances`, the moves' probabilities are left to a crowd.
    """
    return _Layout(cohorts, last_step, cohorts.model.observations if observed else [], readout).system(chances)


def running_totals(model: Model, last_step: int) -> list[tuple[Tally, int]]:
    """The tallies that are cells of an observed system, and the most steps for which each runs on."""
    layout = _Layout(find_cohorts(model), last_step, model.observations)
    restarts = [np.flatnonzero(~layout.keep(total)) for total in layout.totals]
    spans = [int(np.diff([0, *steps, last_step + 1]).max()) for steps in restarts]
    return list(zip(layout.totals, spans, strict=True))


def total_cells(cohorts: Cohorts, last_step: int, *, observed: bool, readout: Sequence[Expr] = ()) -> list[Tally]:
    """What each of the last cells counts, in the system that `build_system` makes from the same arguments."""
    return _Layout(cohorts, last_step, cohorts.model.observations if observed else [], readout).totals


class ObservedCells:
    """Where an observed system holds what its reports count."""

    def __init__(self, cohorts: Cohorts, last_step: int) -> None:
        self._layout = _Layout(cohorts, last_step, cohorts.model.observations)

    def sums(self, item: Observation, tallies: Sequence[Tally]) -> Iterator[tuple[np.ndarray, list[tuple[int, int]]]]:
        """Weights on the cells that add up some of its tallies, with the reports for which they do.

        Each report is a pair of steps: the one after which its sum runs on undisturbed, and its own.
        """
        layout = self._layout
        slots = layout.windows[item.name]
        if all(tally.kind != "entered" for tally in tallies):
            slots = {"": list(pairwise([0, *sorted(end for windows in slots.values() for _, end in windows)]))}
        for slot, windows in slots.items():
            weights = np.zeros(layout.first_total + len(layout.totals))
            for tally in tallies:
                weights[layout.term_rows(replace(tally, window=slot * (tally.kind == "entered")), 0)[0].cell] += 1
            yield weights, windows


class _Layout:
    def __init__(
        self, cohorts: Cohorts, last_step: int, observations: Sequence[Observation], readout: Sequence[Expr] = ()
    ) -> None:
        self.cohorts, self.model, self.last_step = cohorts, cohorts.model, last_step
        self.chart = self.model.flowchart
        self.observations = observations
        self.windows = {item.name: _windows(self.model, item.name, last_step) for item in observations}
        self.outputs = [
            [arrow.probability for arrow in self.chart.start],
            self.model.probabilities,
            *([_drift_output(drift, rule) for drift in self.model.drifts] for rule in ("initial", "next")),
            [part for arrow in self.chart.steps if (item := arrow.litter) for part in (item.mean, item.dispersion)],
            *(_placement_outputs(placement) for placement in self.model.placements),
            *(outputs for observation in observations for outputs in self._observation_outputs(observation)),
        ]
        if readout:
            self.outputs.append([rewrite(expr, self._over_windows) for expr in readout])
        self.exprs = [expr for outputs in self.outputs for expr in outputs]
        self.totals = [tally for tally in find(Tally, *self.exprs) if tally.kind in ("entered", "ever")]
        self.first_drift = len(cohorts) * len(self.chart)
        self.first_total = self.first_drift + len(self.model.drifts)

    def system(self, chances: bool) -> System:
        model, cohorts = self.model, self.cohorts
        covariates, series = tuple(find(Covariate, *self.exprs)), tuple(find(Series, *self.exprs))
        # What does not depend on the state is worked out once for each parameter value.
        by_cohort = parts_free_of(self.exprs, Tally, Series, Name)
        by_step = tuple(part for part in parts_free_of(self.exprs, Tally, Covariate, Name) if find(Series, part))
        names = model.parameters.names
        sources = [
            ProgramSource(by_cohort, (), names, covariates, in_lanes=False),
            ProgramSource(by_step, (), names, series, in_lanes=False),
        ]
        for number, outputs in enumerate(self.outputs, start=START):
            given = [Name(drift.name) for drift in model.drifts] if number in (FIRST_DRIFT, NEXT_DRIFT) else []
            inputs = (*find(Tally, *outputs), *(given or find(Name, *outputs)))
            # The litters' probabilities test all their arguments, so the step's own terms serve them.
            inputs = sources[STEP].inputs if number == LITTERS else inputs
            sources.append(ProgramSource(tuple(outputs), inputs, names, by_cohort, by_step))

        programs = np.zeros(len(sources), PROGRAM)
        programs["address"] = compile_programs(
            [
                source if chances or number not in (START, STEP) else replace(source, outputs=())
                for number, source in enumerate(sources)
            ]
        )
        programs["inputs"] = [len(source.inputs) for source in sources]
        programs["outputs"] = [len(source.outputs) for source in sources]
        programs["rows"] = 1
        programs["rows"][[BY_COHORT, START, STEP, LITTERS]] = len(cohorts)
        programs["rows"][BY_STEP] = self.last_step + 1
        terms, term_input, input_rows, term_shift = self._wire(programs, sources)
        edge_sources, effects = self._edges(programs)
        table = side_by_side([cohorts.covariate(covariate) for covariate in covariates], len(cohorts))
        reports = [model.reports.on_steps(item.name, self.last_step) for item in self.observations]
        return System(
            programs, edge_sources, effects, terms, term_input, input_rows, term_shift, self._blank(), table,
            series=self._by_step([self._series(item) for item in series]),
            keep=self._by_step([self.keep(total) for total in self.totals]),
            reported=~np.isnan(self._by_step(reports)),
            cohorts=len(cohorts), states=len(self.chart), conserved=len(self.chart) * (not model.contacts.growing),
            unbounded=model.unbounded, drifts=len(model.drifts), placements=len(model.placements),
            start_edges=int(programs[STEP]["first_edge"]),
        )  # fmt: skip

    def _by_step(self, columns: list[np.ndarray]) -> np.ndarray:
        return side_by_side(columns, self.last_step + 1)

    def _cells(self, compartment: int) -> np.ndarray:
        return np.arange(len(self.cohorts)) * len(self.chart) + compartment

    def _over_windows(self, node: Expr) -> Expr | None:
        """An observation's `entered` is whichever of its running totals ends at this step."""
        if not isinstance(node, Tally) or node.kind != "entered" or node.window not in self.windows:
            return None
        totals = self.windows[node.window]
        return combine("+", [call("*", Series("window", name), replace(node, window=name)) for name in totals])

    def _observation_outputs(self, observation: Observation) -> list[list[Expr]]:
        def split(node: Expr) -> Expr | None:
            return self._over_windows(replace(node, window=observation.name)) if isinstance(node, Tally) else None

        distribution, report = observation.distribution, Series("report", observation.name)
        exact, smooth = (
            [distribution.log_density(report)],
            [distribution.smooth_log_density(report), distribution.mean],
        )
        return [[rewrite(expr, split) for expr in outputs] for outputs in (exact, smooth)]

    def _window(self, name: str) -> list[tuple[int, int]]:
        return self.windows[name.rpartition("/")[0]][name]

    def _series(self, series: Series) -> np.ndarray:
        if series.kind != "window":
            return self.model.reports.series(series, self.last_step)
        return np.isin(np.arange(self.last_step + 1), [end for _, end in self._window(series.name)])

    def keep(self, total: Tally) -> np.ndarray:
        steps = np.arange(self.last_step + 1)
        if total.kind == "ever":
            return steps >= 0
        return ~np.isin(steps, [start + 1 for start, _ in self._window(total.window)] if total.window else steps)

    def _blank(self) -> np.ndarray:
        blank = np.zeros(self.first_total + len(self.totals))
        blank[: self.first_drift] = np.outer(self.cohorts.sizes, self.chart.unplaced).ravel()
        for cell, total in enumerate(self.totals, start=self.first_total):
            if total.kind == "ever" and total.state == self.model.states[0]:
                blank[cell] = self.cohorts.sizes[self.cohorts.members(total.condition)].sum()
        return blank

    def term_rows(self, tally: Tally, snapshot: int) -> tuple[_Rows, np.ndarray]:
        """The terms behind one input, and which of them each cohort sees."""
        same_for_all = np.zeros(len(self.cohorts), np.int64)
        if tally in self.totals or tally.kind == "drift":
            others = [*(drift_leaf(drift.name) for drift in self.model.drifts), *self.totals]
            cell = np.array([self.first_drift + others.index(tally)])
            return _Rows(1, np.zeros(1, np.int64), cell, np.ones(1)), same_for_all
        if tally.kind == "count":
            members = self.cohorts.members(tally.condition)
            cells = np.concatenate([self._cells(part)[members] for part in self.chart.within(tally.state)])
            return _Rows(1, np.zeros(len(cells), np.int64), cells, np.ones(len(cells))), same_for_all
        mixing = self.cohorts.mixing(tally.condition, snapshot)
        states = self.chart.within(tally.state, present_only=True)
        cells = np.concatenate([self._cells(state)[mixing.cohort] for state in states])
        return _Rows(
            mixing.sums, np.tile(mixing.row, len(states)), cells, np.tile(mixing.weight, len(states))
        ), mixing.seen

    def _wire(
        self, programs: np.ndarray, sources: list[ProgramSource]
    ) -> tuple[Sparse, np.ndarray, np.ndarray, np.ndarray]:
        """The terms, which input each is, each row's inputs, and how far each step's own terms lie from the first."""
        parts: list[_Rows] = []
        term_input: list[int] = []
        input_rows: list[int] = []
        for number, (program, source) in enumerate(zip(programs, sources, strict=True)):
            if number == LITTERS:
                program["first_input"] = programs[STEP]["first_input"]
                continue
            program["first_term"], program["first_input"] = len(term_input), len(input_rows)
            rows = np.tile(np.arange(len(source.inputs)), (program["rows"], 1))
            for k, leaf in enumerate(source.inputs):
                if isinstance(leaf, Tally):
                    part, seen = self.term_rows(leaf, 0)
                    rows[:, k] = len(term_input) - program["first_term"] + seen[: program["rows"]]
                    parts.append(part)
                    term_input += [k] * part.count
            program["last_term"] = len(term_input)
            input_rows += rows.ravel().tolist()
        snapshots, first = self.cohorts.snapshots(self.last_step), programs[STEP]["first_term"]
        for snapshot in range(1, snapshots.max() + 1):
            parts += [self.term_rows(tally, snapshot)[0] for tally in find(Tally, *sources[STEP].outputs)]
        shift = len(term_input) - first + (snapshots - 1) * (programs[STEP]["last_term"] - first)
        return _stack(parts), np.array(term_input, np.int64), np.array(input_rows, np.int64), shift * (snapshots > 0)

    def _edges(self, programs: np.ndarray) -> tuple[np.ndarray, Sparse]:
        stages: list[tuple[int, Sequence[Arrow]]] = [
            *((number, [arrow]) for number, arrow in enumerate(placement_arrows(self.model), start=FIRST_PLACEMENT)),
            (START, self.chart.start),
            (STEP, self.chart.steps),
        ]
        sources = np.zeros(0, SOURCE)
        effects: list[_Rows] = []
        for number, arrows in stages:
            program = programs[number]
            program["first_edge"], program["first_source"] = sum(part.count for part in effects), len(sources)
            effects.append(self._effects(arrows, starting=number != STEP))
            sources = np.concatenate([sources, self._sources(arrows, program["first_edge"])])
            program["last_edge"], program["last_source"] = (program["first_edge"] + effects[-1].count, len(sources))
        return sources, _stack(effects)

    def _sources(self, arrows: Sequence[Arrow], first_edge: int) -> np.ndarray:
        origins = [(arrow.source, arrow.draw) for arrow in arrows]
        sources = np.zeros((len(self.cohorts), len(set(origins))), SOURCE)
        litters, cohorts = np.cumsum([0, *(arrow.litter is not None for arrow in arrows)]), np.arange(len(self.cohorts))
        for column, origin in zip(sources.T, dict.fromkeys(origins), strict=True):
            first, count = origins.index(origin), origins.count(origin)
            column["cohort"], column["cell"] = cohorts, self._cells(origin[0])
            column["first_litter"] = first_edge + cohorts * len(arrows) + first
            column["first_edge"] = column["first_litter"] + litters[first + count] - litters[first]
            column["last_edge"] = column["first_litter"] + count
            column["litter_row"] = 2 * (cohorts * litters[-1] + litters[first])
        return sources.ravel()

    def _effects(self, arrows: Sequence[Arrow], *, starting: bool) -> _Rows:
        edges, changes = np.arange(len(self.cohorts)) * len(arrows), self.chart.changes(arrows)
        entries = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        entries += [
            (edges + arrow, self._cells(part), np.full(len(edges), changes[arrow, part]))
            for arrow, part in np.argwhere(changes)
        ]
        # Placing an agent is no entry, but it does change who started where.
        counted = changes @ self.chart.membership if starting else self.chart.entries(arrows)
        for cell, total in enumerate(self.totals, start=self.first_total):
            amounts, own = (
                counted[:, self.model.states.index(total.state)],
                edges[self.cohorts.members(total.condition)],
            )
            for arrow in np.flatnonzero(amounts * (total.kind == "ever" or not starting)):
                entries.append((own + arrow, np.full(len(own), cell), np.full(len(own), amounts[arrow])))
        return _Rows(len(self.cohorts) * len(arrows), *map(np.concatenate, zip(*entries, strict=True)))


def parts_free_of(exprs: list[Expr], *kinds: type[Expr]) -> tuple[Expr, ...]:
    parts = largest_parts(exprs, lambda node: not isinstance(node, kinds))
    return tuple(part for part in parts if not isinstance(part, Number))


def side_by_side(columns: list[np.ndarray], length: int) -> np.ndarray:
    return np.ascontiguousarray(np.reshape(columns, (len(columns), length)).T, dtype=float)


def _drift_output(drift: Drift, key: str) -> Expr:
    rule = getattr(drift, key)
    return rule if isinstance(rule, Expr) else fold(call("if", rule.valid, rule.quantile(Name(drift.name)), np.nan))


def _placement_outputs(placement: Placement) -> list[Expr]:
    """A candidate number of agents, its probability, and the mean number."""
    if isinstance(placement.number, Distribution):
        number = call("+", placement.number.lower, _EXCESS)
        return [number, call("exp", placement.number.log_density(number)), placement.number.mean]
    return [call("+", placement.number, _EXCESS), call("==", _EXCESS, 0), fold(placement.number)]


def _windows(model: Model, name: str, last_step: int) -> dict[str, list[tuple[int, int]]]:
    """An observation's reporting intervals, dealt among as few running totals as keeps them apart."""
    starts = model.reports.window_starts(name, last_step)
    totals: list[list[tuple[int, int]]] = [[]]
    for end in np.flatnonzero(~np.isnan(model.reports.on_steps(name, last_step))):
        if all(windows and windows[-1][1] > starts[end] for windows in totals):
            totals.append([])
        free = next(windows for windows in totals if not windows or windows[-1][1] <= starts[end])
        free.append((int(starts[end]), int(end)))
    return {f"{name}/{slot}": windows for slot, windows in enumerate(totals)}


def _stack(parts: list[_Rows]) -> Sparse:
    offsets = np.cumsum([0, *(part.count for part in parts)])
    empty = np.zeros(0, np.int64)
    rows = np.concatenate([empty, *(part.row + offset for part, offset in zip(parts, offsets, strict=False))])
    order = np.argsort(rows, kind="stable")
    return Sparse(
        np.searchsorted(rows[order], np.arange(offsets[-1] + 1)),
        np.concatenate([empty, *(part.cell for part in parts)])[order],
        np.concatenate([empty, *(part.weight for part in parts)])[order].astype(float),
    )
