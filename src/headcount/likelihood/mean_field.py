"""The likelihood of the deterministic compartment model, in which every flow is its expectation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from headcount.engine.simulator import ForwardSimulator
from headcount.errors import InputError
from headcount.likelihood.outcomes import OUTCOME
from headcount.model.formulas.evaluate import evaluate
from headcount.model.formulas.expressions import Call, Expr, Series, call, rewrite
from headcount.model.rules import Observation


def run_mean_field(simulator: ForwardSimulator, values: np.ndarray) -> np.ndarray:
    """One `OUTCOME` for each row. Values at which the model makes no sense collapse at step 0."""
    outcomes, model = np.zeros(len(values), OUTCOME), simulator.model
    try:
        lookup = simulator.run(values, np.zeros(len(values), np.uint64)).lookup() if len(values) else None
    except InputError:
        if len(values) > 1:
            return np.concatenate([run_mean_field(simulator, half) for half in np.array_split(values, 2)])
        lookup = None
    if lookup is None:
        outcomes["loglik"] = -np.inf
        return outcomes
    by_step = np.zeros((len(values), simulator.last_step + 1))
    for item in model.observations:
        density = _log_density(item)
        reported = ~np.isnan(model.reports.on_steps(item.name, simulator.last_step))
        by_step[:, reported] += np.broadcast_to(evaluate(density, lookup), (*by_step.shape, 1))[:, reported, 0]
    impossible = ~np.isfinite(by_step)
    outcomes["loglik"] = np.where(impossible, -np.inf, by_step).sum(axis=1)
    outcomes["collapse"] = np.where(impossible.any(axis=1), impossible.argmax(axis=1), -1)
    return outcomes


def _log_density(observation: Observation) -> Expr:
    """A fraction of agents gives an exact report if it rounds to it."""
    distribution = observation.distribution
    if distribution.name == "exactly":
        distribution = replace(distribution, args=(call("floor", call("+", distribution.args[0], 0.5)),))
    return rewrite(distribution.log_density(Series("report", observation.name)), _without_rounding)


def _without_rounding(node: Expr) -> Expr | None:
    """Counts are fractions here, so a binomial's test that n is whole must pass."""
    if isinstance(node, Call) and node.function == "==" and node.args[1] == Call("floor", node.args[:1]):
        return Call("==", (node.args[0], node.args[0]))
    return None
