"""Data cut in time order for recursive Bayes: a first part, and the later parts given all that came before each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.inference.sampler import Problem, Settings
from headcount.likelihood.captures import MATCHED, ON_THE_TREE, HistoryLikelihood
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood
from headcount.likelihood.estimator import Estimator
from headcount.model.captures import Captures
from headcount.model.fittable import Fittable

# Three occasions are as in Hooten, Wikle and Schwob (2020). The number of parts is a judgement: each costs a filter run
# for every draw, and fewer make each update a larger jump. So are `runs_per_draw`, which set only the default budget.
FIRST_OCCASIONS, LATER_PARTS_OF_COUNTS = 3, 4


class Partition(ABC):
    """As a `Problem`, it is the first part alone."""

    model: Fittable
    likelihood: Estimator
    budget_factor = 1
    # The last step of each part, and the first part's filter.
    ends: list[int]
    filter: str
    particles: int | None
    # The runs that a draw's later parts take, and the runs that are affordable for each effective draw.
    later_runs: int
    runs_per_draw: int

    def later_choice(self, choice: Filter) -> Filter:
        return choice

    @abstractmethod
    def later(self, choice: Filter, values: np.ndarray, seeds: np.ndarray, first_loglik: np.ndarray) -> np.ndarray:
        """[draw, later part]: each part's log likelihood, given the parts before it."""

    @abstractmethod
    def draws_per_task(self, choice: Filter) -> int: ...


def partition(problem: Problem, settings: Settings, first: int) -> Partition:
    """`first` is the number of occasions or rows in the first part, or 0 for the usual number."""
    if problem.model.kind == "histories":
        return Occasions(problem.likelihood, settings, first)
    if problem.model.kind == "counts":
        return Rows(problem.likelihood, settings, first)
    raise InputError(
        "recursive needs capture histories or a model of counts, whose data it can take in part by part. For your own "
        "simulator use abc, synthetic or emulator."
    )


def _require_within(first: int, least: int, most: int, unit: str) -> int:
    if not least <= first <= most:
        raise InputError(f"the option first counts the {unit} of the first stage. Give {least} to {most}, not {first}.")
    return first


def _usual_occasions(captures: Captures) -> int:
    """The paper's three; or where marking is staggered, enough to follow up half of the releases."""
    followed = np.cumsum(captures.released[:-1])
    return min(max(int(np.searchsorted(followed, followed[-1] / 2)) + 2, FIRST_OCCASIONS), captures.occasions)


class Occasions(Partition):
    """Each occasion after the first few is a part. Simulated individuals are matched with the real ones."""

    later_runs, runs_per_draw = 1, 1000

    def __init__(self, whole: Any, settings: Settings, first: int) -> None:
        occasions = whole.captures.occasions
        first = _require_within(first or _usual_occasions(whole.captures), 2, occasions, "occasions")
        self.whole: HistoryLikelihood = whole.until(occasions - 1, FIRST_OCCASIONS)
        self.model, self.likelihood = whole.model, whole.until(first - 1, FIRST_OCCASIONS)
        self.ends = list(range(first - 1, occasions))
        self.filter = "matching" if settings.filter == "auto" else settings.filter
        self.particles: int | None = settings.particles or MATCHED
        if self.filter not in ON_THE_TREE:
            raise InputError(f"recursive takes --filter matching or exact for capture histories, not {self.filter!r}.")

    def later(self, choice: Filter, values: np.ndarray, seeds: np.ndarray, first_loglik: np.ndarray) -> np.ndarray:
        tree = self.whole.tree
        logs = np.nan_to_num(self.whole.by_node(choice, values, seeds), nan=-np.inf, neginf=-np.inf)
        by_step = [(logs * tree.weights)[:, tree.steps == step].sum(axis=1) for step in self.ends[1:]]
        return np.reshape(by_step, (-1, len(values))).T

    def draws_per_task(self, choice: Filter) -> int:
        return self.whole.runs_per_task(Filter("matching", 1))  # either filter goes through the whole tree here


class Rows(Partition):
    """The rows after the first half make a few parts. A part's likelihood is a ratio of two filters' estimates.

    Each estimate is unbiased and cancels in the next ratio, so the last stage is the exact posterior.
    """

    runs_per_draw = 300

    def __init__(self, whole: Any, settings: Settings, first: int) -> None:
        reports = whole.model.reports
        rows, known = len(reports.steps), [~np.isnan(column) for column in reports.columns.values()]
        least = 1 + max(int(column.argmax()) for column in known)  # so that the first part has something of each
        first = _require_within(first or max(rows // 2, least), least, rows, "rows")
        sizes = np.unique(np.linspace(first, rows, LATER_PARTS_OF_COUNTS + 1).round().astype(int))
        self.stages: list[Estimator] = [*(_first_rows(whole, size) for size in sizes[:-1]), whole]
        self.model, self.likelihood, self.ends = whole.model, self.stages[0], reports.steps[sizes - 1].tolist()
        self.filter, self.particles, self.later_runs = settings.filter, settings.particles, len(sizes) - 1

    def later_choice(self, choice: Filter) -> Filter:
        """More data need more particles."""
        return choice if self.particles or not self.later_runs else Filter(choice.name, 2 * choice.particles)

    def later(self, choice: Filter, values: np.ndarray, seeds: np.ndarray, first_loglik: np.ndarray) -> np.ndarray:
        logliks = [stage.estimate(choice, values, seeds).loglik for stage in self.stages[1:]]
        with np.errstate(invalid="ignore"):
            gains = np.diff([first_loglik, *logliks], axis=0).T
        return np.where(np.isfinite(gains), gains, -np.inf)

    def draws_per_task(self, choice: Filter) -> int:
        return max(self.stages[-1].runs_per_task(choice) // 2, 1)


def _first_rows(whole: Likelihood, size: int) -> Likelihood:
    reports = whole.model.reports
    columns = {name: column[:size] for name, column in reports.columns.items()}
    return Likelihood(whole.model.with_reports(reports.steps[:size], columns))
