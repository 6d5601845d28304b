"""Classes: the few sets of similar agents through which individual ones are counted and guided.

A class agrees exactly on every condition that the model counts by, so its counts give exact tallies. In all
else it stands in for its agents with their averages, which steer the guide and never move an agent.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from headcount.model import Model
from headcount.model.agents.population import label_rows
from headcount.model.formulas.expressions import Covariate, Tally, find
from headcount.process.cohorts import Cohorts, Mixing, conditions, distinctions, find_cohorts

# An agent's compartment fits in a byte.
MAX_COMPARTMENTS = 256
# Judgements: more classes steer the agents better, and each costs the guide as much as a cohort.
GUIDE_CLASSES, MAX_SEPARATE_GROUPS = 6, 8
# One cohort costs about as much to step as this many single agents.
AGENTS_PER_COHORT, ALWAYS_COHORTS = 25, 16


class Classes(Cohorts):
    def covariate(self, covariate: Covariate) -> np.ndarray:
        values = np.nan_to_num(self.model.covariate(covariate), posinf=1e30, neginf=-1e30)
        return np.bincount(self.of_row, values * self.model.population.counts) / np.maximum(self.sizes, 1)

    @cached_property
    def _within_groups(self) -> bool:
        contacts = self.model.contacts
        return contacts.network is None and bool((contacts.group[self.first_row][self.of_row] == contacts.group).all())

    @cached_property
    def group(self) -> np.ndarray:
        return self.model.contacts.group[self.first_row] * self._within_groups

    def snapshots(self, last_step: int) -> np.ndarray:
        return np.zeros(last_step + 1, np.int64)

    def mixing(self, tally: Tally, snapshot: int) -> Mixing:
        """The mean weight between an agent of one class and an agent of another."""
        if self._within_groups:
            return super().mixing(tally, snapshot)
        from scipy.sparse import csr_array

        contacts, counts = self.model.layers[tally.layer], self.model.population.counts
        rows = np.arange(len(counts))
        shares = csr_array((counts / np.maximum(self.sizes, 1)[self.of_row], (rows, self.of_row)))
        if contacts.network is None:
            by_group = csr_array((np.ones(len(rows)), (contacts.group, rows))) @ shares
            between = (by_group.T @ by_group).tocoo()
        else:
            between = (shares.T @ contacts.network.average @ shares).tocoo()
        kept = self.members(tally.condition)[between.col]
        return Mixing(len(self), between.row[kept], between.col[kept], between.data[kept], np.arange(len(self)))


def steps_agents(cohorts: Cohorts) -> bool:
    """Whether stepping every agent is cheaper than drawing every cohort's flows."""
    if not _can_step_agents(cohorts.model):
        return False
    if cohorts.model.contacts.network is not None:
        return True
    return len(cohorts) > ALWAYS_COHORTS and cohorts.sizes.sum() < AGENTS_PER_COHORT * len(cohorts)


def choose_grouping(model: Model, *, mean_field: bool = False, per_agent: bool | None = None) -> tuple[Cohorts, bool]:
    """For forward runs: the cohorts or classes that keep the counts, and whether every agent is stepped."""
    if mean_field or not (_plainly_distinct(model) if per_agent is None else per_agent):
        cohorts = find_cohorts(model)
        if mean_field or per_agent is False or not steps_agents(cohorts):
            return cohorts, False
    return find_classes(model, for_guide=False), True


def _plainly_distinct(model: Model) -> bool:
    """Whether the first few rows of a large population already make enough cohorts to settle `steps_agents`."""
    rows = 2 * model.population.size // AGENTS_PER_COHORT
    if not 1000 < rows < len(model.population.counts) or not _can_step_agents(model):
        return False
    columns = [model.contacts.group, *(model.covariate(covariate) for covariate in distinctions(model))]
    found = label_rows([column[:rows] for column in columns], rows).max() + 1
    return bool(model.population.size < AGENTS_PER_COHORT * found)


def _can_step_agents(model: Model) -> bool:
    return not model.contacts.growing and len(model.flowchart) <= MAX_COMPARTMENTS


def find_classes(model: Model, *, for_guide: bool) -> Classes:
    """As few as exact tallies need. A guide gets more, by halving whichever class is least alike."""
    contacts, counts = model.contacts, model.population.counts
    columns = [model.population.members(condition) for condition in conditions(model)]
    if for_guide and contacts.network is None and contacts.group.max() < MAX_SEPARATE_GROUPS:
        columns.append(contacts.group)
    labels = label_rows(columns, len(counts))
    if not for_guide:
        return Classes(model, labels)
    traits = [model.covariate(item) for item in find(Covariate, *model.probabilities)]
    traits = [np.nan_to_num(trait, posinf=0, neginf=0) for trait in (*traits, contacts.totals(model.population))]
    # The agents' own covariates are put on one scale; the number of their contacts counts by its relative spread.
    scales = [*(trait.std() for trait in traits[:-1]), 2 * traits[-1].mean()]
    scaled = np.array([(trait - trait.mean()) / (scale or 1) for trait, scale in zip(traits, scales, strict=True)])
    while labels.max() + 1 < GUIDE_CLASSES:
        sizes = np.maximum(np.bincount(labels, counts), 1)
        means = np.array([np.bincount(labels, counts * trait) / sizes for trait in scaled])
        spread = np.array([np.bincount(labels, counts * gaps**2) for gaps in scaled - means[:, labels]])
        trait, label = np.unravel_index(spread.argmax(), spread.shape)
        if spread[trait, label] < 1e-9 * counts.sum():
            break
        labels = np.where((labels == label) & (scaled[trait] > means[trait, label]), labels.max() + 1, labels)
    return Classes(model, labels)
