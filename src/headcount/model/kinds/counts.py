"""Counts: series of reports on a whole population."""

from __future__ import annotations

from pathlib import Path

from headcount.errors import InputError
from headcount.model.agents.contacts import read_contacts
from headcount.model.agents.population import read_population
from headcount.model.data.opening import read_data
from headcount.model.data.reports import place_reports
from headcount.model.kinds.base import FileData
from headcount.model.outline import flows_and_totals, functions_in, is_continuous, names_to_find
from headcount.model.schema import HISTORY_KEYS, ModelFile
from headcount.model.scope import Scope


class CountData(FileData):
    name, noun, key = "counts", "counts", "file"
    whole_population = joins_files = True

    def read(self, spec: ModelFile, states: tuple[str, ...], folder: Path) -> Scope:
        for key in (key for key in HISTORY_KEYS if key in spec.data.model_fields_set):
            raise InputError(
                f'[data] {key}: this describes capture histories. Add histories = "birds.inp", or remove it.'
            )
        names = names_to_find(spec)
        if spec.population is None and not (spec.initial and spec.contacts.model_fields_set <= {"present"}):
            raise InputError('[population]: this section is missing. Give size = 1000, or file = "people.csv".')
        population = read_population(spec.population, folder, names)
        if spec.contacts.edges is not None or spec.contacts.network is not None:
            population = population.one_row_each()
        calls = {name: functions_in(source) for name, source in spec.observations.items()}
        counts = [name for name in calls if not any(is_continuous(function) for function in calls[name])]
        others = [name for name in names if not population.has(name)]
        data = read_data(spec.data, folder, list(spec.observations), counts, others)
        reports = place_reports(spec, data, *flows_and_totals(spec))
        contacts = read_contacts(spec, population, reports.clock, folder)
        return Scope(states, population, contacts, reports, {}, [] if data is None else data.headers)
