"""Faults that show only when the parts of a model are put together."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.model.capacity import AtCapacity, impossible_totals
from headcount.model.conditions import condition_notes
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Covariate, Expr, Name, Parameter, Series, Tally, find, leaf_kinds
from headcount.model.formulas.spelling import spell
from headcount.model.parsed import ParsedModel
from headcount.model.rules import Move
from headcount.model.totals import restarts

# Judgements, which trade the time to read a model against faults that are then found only when it runs.
PRIOR_DRAWS, ROWS_CHECKED = 200, 2000
# How far past 1 a sum of probabilities may round: well above double precision, and below any effect on a draw.
ROUNDING = 1e-9


def check_model(model: ParsedModel) -> list[str]:
    """Raise on what is certainly wrong, and return notes on what may be."""
    draws = model.parameters.draw(np.random.default_rng(0), PRIOR_DRAWS)
    _check_covariates(model)
    _check_placements(model, draws)
    notes = condition_notes(model.spec, model.scope)
    notes += [*_unused_parameters(model), *_tied_parameters(model, draws)]
    for moves in (model.initial_moves, model.moves):
        for source in dict.fromkeys(move.source for move in moves):
            notes += _check_exits(model, [move for move in moves if move.source == source], draws)
    if model.presence:
        notes += _check_exits(model, [model.presence], draws)
    limits = [AtCapacity(model, item, draws) for item in model.observations if model.reports.source]
    notes += [note for limit in limits for note in _check_reports(model, limit)]
    # Notes and not errors, since the model can still be simulated.
    totals = list(impossible_totals(model)) if limits else []
    excessive = totals or [note for limit in limits for note in limit.improbable()]
    return [*notes, *excessive, *_held_columns(model)]


def _check_covariates(model: ParsedModel) -> None:
    for covariate in find(Covariate, *model.dynamics):
        for row in np.flatnonzero(np.isnan(model.covariate(covariate)))[:1]:
            assert model.population.table is not None
            columns = ", ".join(repr(name.name) for name in find(Name, covariate.formula))
            raise InputError(
                f"[population] file: {model.population.table.place(row)}: a formula of {columns} gives no number "
                "here. Look for a log or root of a negative value, or 0 / 0."
            )


def _check_placements(model: ParsedModel, draws: np.ndarray) -> None:
    lookup, placed = model.parameters.lookup(draws), 0.0
    for placement in model.placements:
        if isinstance(placement.number, Expr):
            least = evaluate(placement.number, lookup)
            if np.any((least < 0) | (least != np.floor(least))):
                raise InputError(
                    f'{placement.key}: this must be a whole number of agents. For a fitted number write "rounded(x)" '
                    'or "poisson(x)"; for a fraction, use probability.'
                )
        else:
            if not np.any(evaluate(placement.number.valid, lookup)):
                raise InputError(f"{placement.key}: {placement.number.requirement}.")
            least = evaluate(placement.number.lower, lookup)
        placed += np.min(least)
        if placed > model.population.size and not model.unbounded:
            raise InputError(
                f"{placement.key}: {placed:,.0f} agents are placed, but the population is {model.population.size:,}. "
                "Place fewer, or raise [population] size."
            )


def _unused_parameters(model: ParsedModel) -> Iterator[str]:
    priors = [part for prior in model.parameters.priors.values() for part in prior.parts]
    used = {parameter.name for parameter in find(Parameter, *model.dynamics, *priors)}
    for name in model.parameters.free:
        if name not in used:
            yield f"The parameter {name} affects no transition or observation, so the data cannot inform it."


def _tied_parameters(model: ParsedModel, draws: np.ndarray) -> Iterator[str]:
    lookup = model.parameters.lookup(draws)
    tied = [name for name, prior in model.parameters.priors.items() if np.all(evaluate(prior.no_spread, lookup))]
    for name in dict.fromkeys(name.partition("[")[0] for name in tied):
        yield (
            f"The prior of {name} has no spread, so {name} is a formula of other parameters. It can be simulated, "
            "but to fit the model, move that formula to [derived]."
        )


def _check_exits(model: ParsedModel, exits: list[Move], draws: np.ndarray) -> Iterator[str]:
    """Judge the exits that do not depend on the course of the epidemic; the others are checked as it runs."""
    exits = [move for move in exits if leaf_kinds(move.written) <= {Parameter, Covariate}]
    if not exits:
        return

    def lookup(leaf: Expr) -> Any:
        if isinstance(leaf, Covariate):
            return model.covariate(leaf)[model.population.counts > 0][:ROWS_CHECKED]
        return model.parameters.lookup(draws[:, None])(leaf)

    written = [np.atleast_2d(evaluate(move.written, lookup)) for move in exits]
    tests = [(move.key, value, move.kind) for move, value in zip(exits, written, strict=True)]
    if exits[0].kind == "probability" and len(exits) > 1:
        tests.append((" and ".join(move.key for move in exits), np.sum(np.broadcast_arrays(*written), 0), "sum"))
    for key, value, kind in tests:
        wrong = ~((value >= 0) & (value <= (np.inf if kind == "rate" else 1 + ROUNDING)))
        if wrong.any():
            problem = describe_bad_exit(kind, value[wrong][0], exits[0].source)
            if wrong.any(axis=1).all():
                raise InputError(f"{key}: {problem}")
            share = wrong.any(axis=1).mean()
            yield f"{key}: in {share:.0%} of draws from the prior, {problem} A fit gives those values no weight."
            return


def describe_bad_exit(kind: str, value: float, source: str) -> str:
    if kind == "sum":
        return f"the chances of leaving {source!r} sum to {value:.4g}, past 1. Lower them, or write them as rates."
    if kind == "rate":
        return f"the rate is {value:.4g}, but a rate must be a number from 0 up. Use exp(), or a prior above 0."
    return f"the probability is {value:.4g}, outside 0 to 1. Use expit(), a bounded prior, or a rate."


def _check_reports(model: ParsedModel, limits: AtCapacity) -> Iterator[str]:
    observation, rows, steps, values = limits.observation, limits.rows, limits.steps, limits.values
    reports, name, distribution = model.reports, observation.name, observation.distribution
    if not len(rows):
        yield f"The observation {name} has no reports in these data."
        return

    def refuse(index: int, problem: str) -> InputError:
        assert reports.source is not None
        place, time = reports.source.place(name, rows[index]), model.clock.label(steps[index])
        return InputError(f"{observation.key}: {place}: {values[index]:,.10g} is reported for {time}, {problem}")

    for series in find(Series, *distribution.parts):
        if series.kind != "step":
            for index in np.flatnonzero(np.isnan(reports.columns[series.name][rows]))[:1]:
                raise refuse(index, f"but {series.name!r} is empty there. Fill it in, or empty the report too.")
    if not limits.of(distribution.valid).any() and not observation.tallies:
        raise InputError(f"{observation.key}: {distribution.requirement}.")
    if not leaf_kinds(distribution.lower) & {Tally}:
        for index in np.flatnonzero(np.all(values < limits.of(distribution.lower), axis=0))[:1]:
            raise refuse(index, f"below anything that {distribution.name}() can give. Correct the value or the model.")
    for index in limits.impossible():
        if steps[index] == 0 and any(map(restarts, observation.tallies)):
            raise refuse(index, "when the model starts, before anyone can have entered. Move [time] start earlier.")
        counted = " and ".join(map(spell, observation.tallies))
        remedy = "raise [population] size" if model.population.table is None else "the population's file"
        limit = limits.most[index]
        raise refuse(
            index, f"but the population allows at most {limit:,.0f} in {counted}. Correct the value, or {remedy}."
        )


def _held_columns(model: ParsedModel) -> Iterator[str]:
    reports = model.reports
    for series in find(Series, *model.probabilities):
        if series.kind == "column" and np.isnan(reports.on_steps(series.name, reports.last_step)[1:]).any():
            yield f"The column {series.name} has no value at some steps, and keeps its latest value there."
