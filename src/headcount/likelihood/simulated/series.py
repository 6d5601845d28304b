"""Running a user's own simulator, and reading the series that it returns."""

from __future__ import annotations

import inspect
import random
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from headcount.errors import InputError
from headcount.likelihood.particle.steppers import stepper_for
from headcount.likelihood.simulated.failures import describe_error
from headcount.model.formulas.evaluate import Lookup
from headcount.model.formulas.expressions import Expr, Series, Tally, find
from headcount.model.simulator import UNNAMED, Simulator
from headcount.phrases import suggest

# Seeds that any library takes.
SEED_LIMIT = 2**31 - 1


@dataclass(frozen=True)
class Trajectories:
    """Each series as [run, step], with NaN where a run gave none. Expressions read it as they do `Paths`."""

    model: Simulator
    values: np.ndarray
    series: dict[str, np.ndarray]

    @property
    def last_step(self) -> int:
        return self.model.reports.last_step

    def lookup(self) -> Lookup:
        def value(leaf: Expr) -> Any:
            if isinstance(leaf, Tally):
                return self.series[leaf.state][..., None] if leaf.state in self.series else np.nan
            if isinstance(leaf, Series):
                return self.model.reports.series(leaf, self.last_step)[:, None]
            return self.model.parameters.lookup(self.values[:, None, None])(leaf)

        return value


def series_needed(model: Simulator) -> list[str]:
    parts = [part for observation in model.observations for part in observation.distribution.parts]
    return [leaf.state for leaf in find(Tally, *parts, *model.by_step.values())]


def named_values(model: Simulator, values: np.ndarray) -> dict[str, float]:
    return dict(zip(model.parameters.names, values.tolist(), strict=True))


def seed_globals(model: Simulator, seed: int) -> None:
    """Code that draws from the global generators is then repeatable too. Threads would share them."""
    if model.needs_processes:
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002


def run_trajectories(model: Simulator, values: np.ndarray, seeds: np.ndarray) -> tuple[Trajectories, dict[int, str]]:
    """The runs, and what went wrong in those that failed."""
    run_once, needed = _runner(model), series_needed(model)
    series: dict[str, np.ndarray] = {}
    problems = {}
    for row, seed in enumerate(seeds.tolist()):
        seed_globals(model, seed)
        try:
            found = _on_steps(model, _by_name(run_once(named_values(model, values[row]), seed), needed), needed)
        except (Exception, SystemExit) as error:
            problems[row] = describe_error(error)
            continue
        for name, trajectory in found.items():
            if name not in series:
                series[name] = np.full((len(seeds), len(trajectory)), np.nan)
            series[name][row] = trajectory
    return Trajectories(model, values, series), problems


def _runner(model: Simulator) -> Callable[[dict[str, float], int], Any]:
    if model.stepping:
        return lambda parameters, seed: stepper_for(model, parameters, seed).run_alone()
    arguments: Mapping[str, Any] = {}
    with suppress(TypeError, ValueError):  # compiled functions may have no signature
        arguments = inspect.signature(model.function).parameters
    if "seed" not in arguments or not arguments.keys() & set(model.parameters.names):
        return model.function
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    return lambda parameters, seed: model.function(
        **{name: value for name, value in parameters.items() if takes_any or name in arguments}, seed=seed
    )


def _by_name(returned: Any, needed: list[str]) -> dict[str, Any]:
    if isinstance(returned, Mapping) or hasattr(returned, "columns"):
        named = {str(name): returned[name] for name in getattr(returned, "columns", returned)}
        return {needed[0]: named.popitem()[1]} if needed == [UNNAMED] and len(named) == 1 else named
    if len(needed) == 1 and returned is not None:
        return {needed[0]: returned}
    raise InputError(f"the simulator returned {type(returned).__name__}. Return a dict with {', '.join(needed)}.")


def _on_steps(model: Simulator, named: Mapping[str, Any], needed: list[str]) -> dict[str, np.ndarray]:
    """What is not needed is kept if it is a series, to be shown with the results."""
    for name in needed:
        if name not in named:
            raise InputError(
                f"the simulator returned no series called {name!r}. {suggest(name, named)} To compare only some "
                "columns of the data, list them in observations."
            )
    trajectories = {}
    for name, returned in named.items():
        try:
            trajectories[name] = _one_on_steps(model, name, returned)
        except InputError:
            if name in needed:
                raise
    return trajectories


def _one_on_steps(model: Simulator, name: str, returned: Any) -> np.ndarray:
    steps, length = model.reports.steps, model.reports.last_step + 1
    series = np.asarray(returned)
    if series.ndim != 1 or series.dtype.kind not in "biuf":
        raise InputError(f"the series {name!r} must be a list of numbers, not {returned!r:.40}.")
    # Only a stated start says which steps a longer series covers.
    if len(series) == length or (len(series) > length and model.spec.time.start is not None):
        return series[:length].astype(float)
    if len(series) != len(steps):
        raise InputError(
            f"the series {name!r} has {len(series):,} values, but the data have {len(steps):,} rows, on steps "
            f'0 to {length - 1:,}. Return one for each row or each step; time={{"start": ...}} says when step 0 is.'
        )
    trajectory = np.full(length, np.nan)
    trajectory[steps] = series
    return trajectory
