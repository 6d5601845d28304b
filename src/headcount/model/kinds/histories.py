"""Capture histories: the marked individuals are the population, and each is followed alone from its first capture."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from headcount.errors import InputError, located
from headcount.model import schema
from headcount.model.agents.contacts import Contacts
from headcount.model.agents.population import label_rows
from headcount.model.captures import Captures, Marked
from headcount.model.data.reports import Reports, place_reports
from headcount.model.files import locate, read_options
from headcount.model.fittable import Fittable
from headcount.model.formulas.distributions import read_distribution
from headcount.model.formulas.parser import parse
from headcount.model.kinds.base import FileData
from headcount.model.outline import names_to_find
from headcount.model.room import Sampler
from headcount.model.rules import Move, Observation, Placement, read_initial
from headcount.model.schema import HISTORY_KEYS, MAX_AGENTS, ModelFile, as_list, key_path
from headcount.model.scope import Scope
from headcount.phrases import suggest
from headcount.tables import read_table
from headcount.tables.histories.occasions import MAX_CODE, MAX_OCCASIONS
from headcount.tables.histories.reading import HistoryOptions, read_histories

# Covariates that every history has: the step of its first capture, and the code written there.
FIRST_STEP, FIRST_CODE = "first_step", "first_code"
_EXAMPLE = '"bernoulli(p * in_state(alive))"'


class HistoryData(FileData):
    name, noun, key, has_series = "histories", "capture histories", "histories", False
    refusals: ClassVar[Mapping[str, str]] = {
        "track": 'track follows counts. For capture histories use fit, with by = "t" parameters.',
        "series": "this method is for counts. To fit capture histories from simulation alone, use --method recursive, "
        "or --filter abc or another approximate likelihood.",
    }

    def read(self, spec: ModelFile, states: tuple[str, ...], folder: Path) -> Scope:
        _refuse_other_sections(spec)
        names = names_to_find(spec)
        self.captures, marked = _read_captures(spec, folder, names)
        self.sample_size = self.captures.sample_size
        others = [name for name in names if not marked.has(name) and name not in spec.observations]
        reports, headers = _read_occasions(spec, self.captures.occasions, folder, others)
        groups = tuple(marked.group_levels)
        contacts = Contacts(label_rows(list(map(marked.column, groups)), len(marked.counts)), groups)
        return Scope(states, marked, contacts, reports, {}, headers, alone=True)

    def read_initial(self, spec: ModelFile, scope: Scope) -> tuple[list[Placement], list[Move]]:
        bounded = spec.model_copy(update={"population": schema.PopulationSection.model_construct()})
        (placements, moves), codes = read_initial(bounded, scope), np.unique(self.captures.first_code)
        if len(codes) > 1 and not moves and len(scope.states) > 2:
            self.warnings = [
                f"First captures have the codes {', '.join(map(str, codes))}, but every individual starts in "
                f"{scope.states[0]!r}. If the code tells the state, add lines such as [initial] {scope.states[1]}"
                f'.probability = "{FIRST_CODE} == {codes[1]}".'
            ]
        return placements, moves

    def read_observations(self, spec: ModelFile, scope: Scope, sample: Sampler) -> list[Observation]:
        """The detection model: the distribution of one individual's code, in which `in_state(X)` counts 0 or 1."""
        if len(spec.observations) != 1:
            raise InputError(
                f"[observations]: capture histories need exactly one, such as seen = {_EXAMPLE}. For several codes, "
                "write table(chance of 0, chance of 1, ...)."
            )
        ((name, source),), captures, table = spec.observations.items(), self.captures, scope.population.table
        assert table is not None
        with located(key := key_path("observations", name)):
            code = read_distribution(parse(source), scope.within(observation=name).resolve, _EXAMPLE)
            if code.family.continuous or code.family.upper == "inf":
                raise InputError(f"a history holds a few codes, so use bernoulli, table or binomial, not {code.name}.")
            largest = np.max(sample(code.upper))
            if not 1 <= largest <= MAX_CODE or np.min(sample(code.lower)) < 0:
                raise InputError(f"this must give codes from 0 to at most {MAX_CODE}, as {_EXAMPLE} does.")
            for row in np.flatnonzero((captures.compared & (captures.codes > largest)).any(axis=1))[:1]:
                raise InputError(
                    f"{table.place(row)}: the history {captures.spell(row)[:60]} holds the code "
                    f"{captures.codes[row].max()}, but this gives at most {largest:.0f}. Correct the history, or write "
                    "table(chance of 0, chance of 1, chance of 2, ...)."
                )
        # How many codes it can give, 0 included.
        self.code_count = int(largest) + 1
        scope.reports.columns[name] = captures.caught
        return [Observation(name, code, key)]

    def individual_data(self) -> Counter[Hashable]:
        data, captures = Counter[Hashable](), self.captures
        for codes, lost, count in zip(captures.codes.tolist(), captures.lost, captures.counts, strict=True):
            data[(*codes, bool(lost))] += int(count)
        return data


def histories_of(model: Fittable) -> HistoryData:
    """For the code that serves this kind alone."""
    assert isinstance(model.data, HistoryData)
    return model.data


def _read_captures(spec: ModelFile, folder: Path, names: Collection[str]) -> tuple[Captures, Marked]:
    """`names` are those that the model uses without defining them."""
    by = [column for entry in spec.parameters.values() for column in as_list(entry.by) if column != "t"]
    given = HistoryOptions(**{key: getattr(spec.data, key) for key in (*HISTORY_KEYS, "where")})
    with located("[data] histories"):
        source, options = locate(spec.data.histories, folder), read_options(spec.data)
        found = read_histories(source, given, options, expect=[*names, *by], states=spec.states)
        if found.counts.sum(dtype=float) > MAX_AGENTS:
            raise InputError(f"{found.table.name} holds over {MAX_AGENTS:,} individuals. Check its frequencies.")
    captures = Captures(found.codes, found.counts, found.lost)
    firsts = {FIRST_STEP: captures.first, FIRST_CODE: captures.first_code}
    added = {name: values.astype(float) for name, values in firsts.items() if found.table.find(name) is None}
    return captures, Marked(found.counts, found.ids, found.table, added=added | found.groups, group_levels=found.levels)


def _refuse_other_sections(spec: ModelFile) -> None:
    reasons = {
        "population": "the histories list the individuals",
        "contacts": "marked individuals are independent of each other",
        "offspring": "only marked individuals are followed",
        "drifting": 'give a parameter by = "t" instead',
    }
    for name, reason in reasons.items():
        value = getattr(spec, name)
        if getattr(value, "model_fields_set", value):
            raise InputError(f"[{name}]: this does not go with capture histories: {reason}. Remove it.")
    allowed = {*schema.FileSection.model_fields, *HISTORY_KEYS, "histories", "where", "file"}
    for key in sorted(spec.data.model_fields_set - allowed):
        written = schema.DataSection.model_fields[key].alias or key
        raise InputError(f"[data] {written}: this is for tables of counts, not capture histories. Remove it.")
    for state in (state for state, entry in spec.initial.items() if entry.count is not None):
        raise InputError(f"[initial] {state}: each individual starts at its own first capture. Give a probability.")
    occasions, names = spec.data.occasions, as_list(spec.data.occasions)
    counted = type(occasions) is int and 2 <= occasions <= MAX_OCCASIONS
    if not (occasions is None or counted or (names and all(isinstance(name, str) for name in names))):
        raise InputError(
            f"[data] occasions: give their number, from 2 to {MAX_OCCASIONS:,}, or their columns in quotes, as in "
            f'["y1", "y2", "y3"], not {occasions!r:.60}.'
        )


def _read_occasions(spec: ModelFile, occasions: int, folder: Path, names: Collection[str]) -> tuple[Reports, list[str]]:
    """The clock, with what `[data] file` says of each occasion, and that file's headers."""
    reports = replace(place_reports(spec, None, (), ()), steps=np.arange(occasions))
    if spec.data.file is None:
        return reports, []
    with located("[data] file"):
        if isinstance(spec.data.file, list):
            raise InputError("beside histories, give one table, with a row for each occasion.")
        table = read_table(locate(spec.data.file, folder), expect=names)
        if len(table) not in (occasions, occasions - 1):
            raise InputError(
                f"{table.name} has {len(table):,} rows. Beside histories it needs one for each of the {occasions} "
                "occasions, in order, or for each interval between them."
            )
        columns = {name: table.numbers(name) for name in names if table.find(name)}
        if not columns:
            advice = suggest(next(iter(names)), table.headers) if names else "Remove it."
            raise InputError(f"the model uses no column of {table.name}. {advice}")
        for name, values in columns.items():
            needed = np.arange(len(table) - occasions + 1, len(table))
            for row in needed[np.isnan(values[needed])][:1]:
                raise InputError(f"{table.place(row)}: {name!r} is empty. Give it for every occasion after the first.")
    columns = {name: np.append(np.full(occasions - len(table), np.nan), values) for name, values in columns.items()}
    return replace(reports, columns=columns, notes=table.notes), table.headers
