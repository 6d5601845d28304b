"""Quantities derived from covariates, worked out once for each distinct pattern of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.engine.captures.hmm import covariate_patterns
from headcount.model import Model
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Covariate, Expr, Series
from headcount.process.cohorts import Cohorts
from headcount.results.summaries import concatenate, describe

# Past the first, agents.csv keeps only some steps. Judgements, which bound the file and the memory.
MAX_AGENT_ROWS, NUMBERS_AT_ONCE = 1_000_000, 2_000_000


def _evaluate(alike: Cohorts, expr: Expr, values: np.ndarray, cohorts: slice = slice(None)) -> np.ndarray:
    """[draw, cohort, step], with one step if it does not depend on them."""
    model = alike.model

    def lookup(leaf: Expr) -> Any:
        if isinstance(leaf, Series):
            return model.reports.series(leaf, model.reports.last_step)
        if isinstance(leaf, Covariate):
            return alike.covariate(leaf)[cohorts, None]
        return model.parameters.lookup(values[:, None, None])(leaf)

    return evaluate(expr, lookup) * np.ones((len(values), len(alike.sizes[cohorts]), 1))


def describe_by_agent(model: Model, values: np.ndarray, expr: Expr) -> dict[str, np.ndarray]:
    """The mean, sd and quantiles, for each row of the population."""
    alike, size = covariate_patterns(model, expr), max(NUMBERS_AT_ONCE // len(values), 1)
    parts = (_evaluate(alike, expr, values, slice(at, at + size)) for at in range(0, len(alike), size))
    figures = concatenate([describe(part[..., 0]) for part in parts])
    return {name: column[alike.of_row] for name, column in figures.items()}


def group_means(model: Model, values: np.ndarray, expr: Expr, groups: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """[draw, step] for each group of the population's rows; or for "all" alone, if every agent is alike."""
    alike = covariate_patterns(model, expr)
    sizes = {name: model.population.counts * rows for name, rows in groups.items() if len(alike) > 1 or name == "all"}
    shares = np.array([np.bincount(alike.of_row, size) / size.sum() for size in sizes.values()])
    size = max(NUMBERS_AT_ONCE // (len(alike) * len(model.reports.steps)), 1)
    means = [shares @ _evaluate(alike, expr, values[at : at + size]) for at in range(0, len(values), size)]
    return dict(zip(sizes, np.concatenate(means).swapaxes(0, 1), strict=True))
