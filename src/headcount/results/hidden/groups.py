"""The few groups of agents by which hidden states are reported."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from headcount.model.agents.population import label_rows
from headcount.process.cohorts import Cohorts, describe_rows

# A judgement: more groups would crowd the report, and lengthen states.csv.
MAX_GROUPS = 12


@lru_cache(maxsize=1)
def report_groups(cohorts: Cohorts) -> dict[str, np.ndarray]:
    """Each group's label and its cohorts, after "all". Every cohort is a group if there are few."""
    groups = {"all": np.ones(len(cohorts), bool)}
    columns, labels = cohorts.columns, np.arange(len(cohorts))
    if len(cohorts) > MAX_GROUPS or cohorts.model.contacts.network:
        columns, labels = _coarser(cohorts)
    for label in np.unique(labels[cohorts.sizes > 0]) if columns and labels.max() else ():
        members = labels == label
        name = describe_rows(cohorts.model, columns, members[cohorts.of_row])
        groups[f"{name} ({label + 1})" if name in groups else name] = members
    return groups


def _coarser(cohorts: Cohorts) -> tuple[list[str], np.ndarray]:
    """By the first column with few values; failing that, by the quarters of the first numeric one."""
    population = cohorts.model.population
    values = {name: population.column(name)[cohorts.first_row] for name in cohorts.columns}
    for name, column in values.items():
        labels = label_rows([column], len(column))
        if 0 < labels.max() < MAX_GROUPS:
            return [name], labels
    for name, column in values.items():
        if not population.is_text(name) and name not in cohorts.model.contacts.columns:
            return [name], np.searchsorted(np.quantile(column, [0.25, 0.5, 0.75]), column)
    return [], np.zeros(len(cohorts), np.int64)
