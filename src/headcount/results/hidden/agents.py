"""Quantities derived from covariates, worked out once for each distinct pattern of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.model import Model
from headcount.model.agents.population import label_rows
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Covariate, Expr, Series, find
from headcount.process.cohorts import Cohorts
from headcount.results.summaries import concatenate, describe

# Past the first, agents.csv keeps only some steps. Judgements, which bound the file and the memory.
MAX_AGENT_ROWS, NUMBERS_AT_ONCE = 1_000_000, 2_000_000


def alike_in(model: Model, expr: Expr) -> Cohorts:
    return Cohorts(model, label_rows(list(map(model.covariate, find(Covariate, expr))), len(model.population.counts)))


def evaluate_by_cohort(alike: Cohorts, expr: Expr, values: np.ndarray, cohorts: slice = slice(None)) -> np.ndarray:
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
    alike, size = alike_in(model, expr), max(NUMBERS_AT_ONCE // len(values), 1)
    parts = (evaluate_by_cohort(alike, expr, values, slice(at, at + size)) for at in range(0, len(alike), size))
    figures = concatenate([describe(part[..., 0]) for part in parts])
    return {name: column[alike.of_row] for name, column in figures.items()}
