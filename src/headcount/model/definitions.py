"""Reading `[parameters]` and `[derived]`: the names that other expressions may use."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

from headcount.errors import InputError, located
from headcount.model.agents.population import level_text
from headcount.model.formulas.distributions import Distribution, is_distribution, read_distribution
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import (
    ONE,
    STEP,
    Call,
    Covariate,
    Expr,
    Name,
    Number,
    Parameter,
    Tally,
    call,
    combine,
    rewrite,
    walk,
)
from headcount.model.formulas.parser import is_name, parse
from headcount.model.outline import RESERVED_COLUMNS
from headcount.model.parameters import Parameters
from headcount.model.schema import ModelFile, as_list, key_path
from headcount.model.scope import BUILT_IN, FUNCTIONS, TALLIES, Scope, level_node, names_in, require_only
from headcount.phrases import suggest

MAX_LEVELS = 1000
_PRIOR_ADVICE = 'Give a number, or a prior such as "normal(0, 1)".'


def read_definitions(
    spec: ModelFile, scope: Scope, overrides: Mapping[str, float]
) -> tuple[Parameters, dict[str, Expr], Scope]:
    """The parameters, the derived quantities, and a scope in which both are known."""
    _check_names(spec, scope)
    levels = {name: _levels(name, entry.by, scope) for name, entry in spec.parameters.items()}
    definitions = {name: reference for name, (_, reference) in levels.items()}
    definitions |= {name: Tally("drift", name) for name in spec.drifting}
    scope = replace(scope, definitions=definitions)
    sources = {name: entry.prior for name, entry in spec.parameters.items()} | spec.derived
    places = {name: key_path("derived" if name in spec.derived else "parameters", name) for name in sources}
    parsed = {}
    for name, source in sources.items():
        with located(places[name]):
            parsed[name] = parse(source)

    settings: dict[str, Distribution | float] = {}
    for name in _dependency_order(parsed, places):
        with located(places[name]):
            if name in spec.derived:
                definitions[name] = scope.resolve(parsed[name])
            else:
                settings |= dict.fromkeys(levels[name][0], _prior_or_value(parsed[name], scope))
    members = {name: names for name, (names, _) in levels.items()}
    settings |= _read_overrides(overrides, members)
    _fix_points(settings)
    parameters = Parameters(
        tuple(name for names in members.values() for name in names),
        {name: value for name, value in settings.items() if isinstance(value, float)},
        {name: value for name, value in settings.items() if isinstance(value, Distribution)},
    )
    return parameters, {name: definitions[name] for name in spec.derived}, scope


def _check_names(spec: ModelFile, scope: Scope) -> None:
    for section, names in (("parameters", spec.parameters), ("derived", spec.derived), ("drifting", spec.drifting)):
        for name in names:
            with located(key_path(section, name)):
                if not is_name(name):
                    raise InputError("a name is made of letters, digits and _, and starts with a letter.")
                if name in (*BUILT_IN, "chain", "draw") or (section != "parameters" and name in RESERVED_COLUMNS):
                    raise InputError(f"the name {name!r} is built in. Choose another.")
                if sum(name in other for other in (spec.parameters, spec.derived, spec.drifting)) > 1:
                    raise InputError("a parameter, derived or drifting quantity has this name too. Rename one of them.")
                if name in scope.population.headers:
                    raise InputError("a column of the population has this name too. Rename one of them.")


def _levels(name: str, by: str | Sequence[str] | None, scope: Scope) -> tuple[list[str], Expr]:
    """The name of each value of a parameter, and the expression that picks the one in force."""
    columns = as_list(by)
    if not columns:
        return [name], Parameter(name)
    with located(key_path("parameters", name, "by")):
        if len(set(columns)) < len(columns):
            raise InputError("a column is listed twice. Remove one.")
        factors = [_factor(column, scope) for column in columns]
        size = math.prod(len(levels) for levels, _ in factors)
        if size > MAX_LEVELS:
            crossed = " by ".join(map(repr, columns))
            raise InputError(f"{crossed} has {size:,} values, and the limit is {MAX_LEVELS:,}. Group them.")
    names = [f"{name}[{','.join(map(level_text, cell))}]" for cell in product(*(levels for levels, _ in factors))]
    choices: list[Expr] = list(map(Parameter, names))
    for levels, index in reversed(factors):
        choices = [call("pick", index, *choices[at : at + len(levels)]) for at in range(0, len(choices), len(levels))]
    return names, choices[0]


def _factor(column: str, scope: Scope) -> tuple[list[str | float], Expr]:
    """A column's levels, and the position of the one in force."""
    if column == "t":
        if not scope.reports.last_step:
            raise InputError("one value for each step needs [data] to say how many steps there are.")
        return list(range(1, scope.reports.last_step + 1)), call("-", STEP, 1)
    levels = scope.population.levels(column)
    matches = [call("==", Name(column), level_node(level)) for level in levels[: MAX_LEVELS + 1]]
    return levels, Covariate(combine("+", [call("*", code, match) for code, match in enumerate(matches)]))


def _dependency_order(parsed: Mapping[str, Expr], places: Mapping[str, str]) -> list[str]:
    uses = {name: [used for used in _values_in(expr) if used in parsed] for name, expr in parsed.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise InputError(
            f"{places[cycle[0]]}: this depends on itself ({' -> '.join(cycle)}). Break the circle."
        ) from None


def _values_in(expr: Expr) -> list[str]:
    """The names used as values: the I of count(I) is a state, even if a derived quantity shares its name."""
    names = names_in(expr)
    for node in walk(expr):
        if isinstance(node, Call) and node.function in TALLIES and node.args and isinstance(node.args[0], Name):
            names.remove(node.args[0].name)
    return names


def _prior_or_value(expr: Expr, scope: Scope) -> Distribution | float:
    def resolve(part: Expr) -> Expr:
        return require_only(scope.resolve(part), [Parameter], _PRIOR_ADVICE)

    named_call = isinstance(expr, Call) and expr.function.isidentifier()
    if is_distribution(expr) or (named_call and expr.function not in (*FUNCTIONS, "negative", "if")):  # type: ignore[attr-defined]
        prior = read_distribution(expr, resolve, '"normal(0, 1)"')
        if not prior.family.continuous:
            raise InputError(
                f"{prior.name}() is a distribution of counts, and a prior must be continuous. "
                "Use gamma, lognormal or uniform; where a whole number is needed, write rounded(x) there."
            )
        return prior
    value = resolve(expr)
    if not isinstance(value, Number):
        raise InputError(f"a formula of other parameters belongs in [derived]. {_PRIOR_ADVICE}")
    if not math.isfinite(value.value):
        raise InputError(f"this works out to {value.value}. {_PRIOR_ADVICE}")
    return value.value


def _fix_points(settings: dict[str, Distribution | float]) -> None:
    """A prior with no spread fixes its parameter. Each setting comes after those that it uses."""

    def known(node: Expr) -> Expr | None:
        value = settings[node.name] if isinstance(node, Parameter) else None
        return Number(value) if isinstance(value, float) else None

    for name, prior in settings.items():
        if isinstance(prior, Distribution) and fold(rewrite(prior.no_spread, known)) == ONE:
            valid, value = (fold(rewrite(expr, known)) for expr in (prior.valid, prior.point))
            if valid == ONE and isinstance(value, Number):
                settings[name] = value.value


def _read_overrides(overrides: Mapping[str, float], members: Mapping[str, list[str]]) -> dict[str, float]:
    """Setting `phi` fixes every level; `phi[male]` fixes one."""
    targets = {level: [level] for names in members.values() for level in names} | dict(members)
    values: dict[str, float] = {}
    for name in sorted(overrides, key=lambda name: name not in members):
        if name not in targets:
            raise InputError(f"cannot set {name!r}, which is not a parameter. {suggest(name, targets)}")
        try:
            value = float(overrides[name])
        except (TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"cannot set {name!r} to {overrides[name]!r}. Give a number, such as {name}=0.5.")
        values |= dict.fromkeys(targets[name], value)
    return values
