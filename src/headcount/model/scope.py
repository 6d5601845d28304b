"""What each name in an expression stands for, and where it may be used."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from headcount.errors import InputError
from headcount.model.agents.contacts import Contacts
from headcount.model.agents.population import Population, level_text
from headcount.model.data.reports import Reports
from headcount.model.formulas import distributions
from headcount.model.formulas.evaluate import fold
from headcount.model.formulas.expressions import (
    ANY_STATE,
    STEP,
    Call,
    Covariate,
    Expr,
    Name,
    Number,
    Parameter,
    Series,
    Tally,
    Text,
    call,
    combine,
    leaf_kinds,
    rewrite,
    walk,
)
from headcount.model.totals import RUNNING_TOTALS, restarts
from headcount.phrases import suggest
from headcount.tables import parse_time

MATH = ("exp", "log", "sqrt", "abs", "expit", "logit", "sin", "cos", "floor")
TALLIES = ("count", "share", "nearby", *RUNNING_TOTALS)
FUNCTIONS = (*MATH, "min", "max", *TALLIES, "in_state", "change")
BUILT_IN = ("t", "N")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# A covariate that no file holds: how many contacts an agent has.
CONTACTS = Covariate(Name("number of contacts"))
MAX_NODES, MAX_DEPTH = 20_000, 200


@dataclass(frozen=True)
class Scope:
    """Resolves parsed expressions. Parts that use covariates alone become single `Covariate` leaves."""

    states: tuple[str, ...]
    population: Population
    contacts: Contacts
    reports: Reports
    # Parameters, and derived quantities, which may stand in other expressions.
    definitions: Mapping[str, Expr]
    data_headers: Collection[str]
    # The observation being read, whose interval `entered` covers, and the state of the agent acting.
    observation: str = ""
    own_state: str | None = None
    # With capture histories, each individual is followed alone.
    alone: bool = False
    # In a scenario, a condition that no agent meets is an error. In a model it gets a note.
    strict: bool = False

    def within(self, *, observation: str = "", own_state: str | None = None) -> Scope:
        return replace(self, observation=observation, own_state=own_state)

    def state(self, name: str) -> str:
        if name not in self.states:
            raise InputError(f"{name!r} is not one of the states. {suggest(name, self.states)}")
        return name

    def resolve(self, expr: Expr) -> Expr:
        if isinstance(expr, Text):
            raise InputError(f'the text {expr.value!r} can only be compared with a column, as in role == "crew".')
        if isinstance(expr, Name):
            return self._name(expr.name)
        if isinstance(expr, Call):
            return _merge_covariates(self._call(expr))
        return expr

    def _name(self, name: str) -> Expr:
        if name in self.definitions:
            return rewrite(self.definitions[name], self._over_interval) if self.observation else self.definitions[name]
        if name in BUILT_IN:
            if name == "N" and self.contacts.growing:
                return Tally("count", ANY_STATE)
            return STEP if name == "t" else Number(float(self.population.size))
        if self.population.has(name):
            if self.population.is_text(name):
                example = f'{name} == "{self.population.levels(name)[0]}"'
                raise InputError(f"the column {name!r} holds text, so it can only be compared, as in {example}.")
            return Covariate(Name(name))
        if name in self.reports.columns:
            return self._data_column("column", name)
        if name in self.states:
            forms = f"in_state({name})" if self.alone else f"count({name}) or share({name})"
            raise InputError(f"{name!r} is a state. Write {forms}.")
        known = [*self.definitions, *self.population.headers, *self.data_headers]
        raise InputError(f"unknown name {name!r}. {suggest(name, known)} A new parameter goes in [parameters].")

    def _over_interval(self, node: Expr) -> Expr | None:
        """Inside an observation, a derived quantity's `entered` covers the reporting interval too."""
        if isinstance(node, Tally) and restarts(node):
            return replace(node, window=self.observation)
        return None

    def _data_column(self, kind: str, name: str) -> Series:
        if name not in self.reports.columns:
            raise InputError(f"{name!r} is not a column of the data. {suggest(name, self.data_headers)}")
        if np.isnan(self.reports.columns[name]).all():
            raise InputError(f"the data's column {name!r} is empty. Fill it in, or use another.")
        return Series("change" if kind == "change" else "column", name)

    def _call(self, expr: Call) -> Expr:
        function, args = expr.function, expr.args
        if function in distributions.NAMES:
            raise InputError(
                f"a distribution cannot stand here. Name {function}(...) in [parameters] and use the name."
            )
        if function.isidentifier() and function not in (*FUNCTIONS, "if", "and", "or", "not", "negative"):
            raise InputError(f"unknown function {function!r}. {suggest(function, FUNCTIONS)}")
        if expr.keywords:
            keyword = expr.keywords[0][0]
            raise InputError(f"{function}() takes no {keyword}=. A condition is written with ==, as in {keyword} == 1.")
        if function in TALLIES:
            return self._tally(function, args)
        if function in ("min", "max"):
            _require(len(args) >= 2, f"{function}(a, b)")
            return combine(function, [self.resolve(arg) for arg in args])
        if function in (*MATH, "negative", "in_state", "change"):
            _require(len(args) == 1, f"{function}(x)")
        if function == "change":
            return self._data_column("change", _word(args[0], "change(column)"))
        if function == "in_state":
            return self._in_state(self.state(_word(args[0], "in_state(I)")))
        if function in COMPARISONS and any(isinstance(arg, Text) for arg in args):
            return self._compare_with_text(expr)
        return Call(function, tuple(self.resolve(arg) for arg in args))

    def _in_state(self, state: str) -> Expr:
        if self.alone and self.observation:
            return Tally("count", state)
        if self.own_state is None:
            advice = "Write it in the observation or a transition." if self.alone else f"Use count({state})."
            raise InputError(f"in_state({state}) is about one agent, and there is none here. {advice}")
        return Number(float(state == self.own_state))

    def _tally(self, function: str, args: tuple[Expr, ...]) -> Expr:
        form = f"{function}(I) or {function}(I, condition)"
        _require(len(args) in (1, 2), form)
        state = self.state(_word(args[0], form))
        if self.alone:
            raise InputError(
                f"{function}({state}) counts a population, but capture histories follow each individual alone. "
                f"Its own state is in_state({state})."
            )
        for name in _own_groups(args[1:]):
            if name not in self.definitions and self.population.has(name) and self.population.is_text(name):
                example = f'{name} == "{self.population.levels(name)[0]}"'
                raise InputError(f"{name!r} must be compared with a value, as in {example}. {own_group_advice(name)}")
        condition = self.condition(args[1]) if len(args) == 2 else None
        if function in RUNNING_TOTALS:
            return Tally(function, state, condition, self.observation * RUNNING_TOTALS[function].restarts)
        if function == "count" or self.contacts.everyone_mixes:
            count = Tally("count", state, condition)
            return call("/", count, fold(call("max", self._name("N"), 1))) if function == "share" else count
        nearby = Tally("nearby", state, condition)
        if function == "nearby":
            return nearby
        if self.contacts.changing:
            return call("/", nearby, call("max", Tally("nearby", ANY_STATE), 1e-30))
        return call("/", nearby, CONTACTS)

    def condition(self, expr: Expr) -> Covariate:
        condition = self.resolve(expr)
        if not isinstance(condition, Covariate) or condition == CONTACTS:
            raise InputError("a condition may use only the population's columns and numbers, as in age >= 60.")
        if self.strict and not self.population.counts[self.population.members(condition)].any():
            raise InputError("no agent meets the condition. Check it against the population's file.")
        return condition

    def _compare_with_text(self, expr: Call) -> Expr:
        text_first = isinstance(expr.args[0], Text)
        text, other = expr.args if text_first else expr.args[::-1]
        assert isinstance(text, Text)
        if other == Name("t"):
            step = Number(float(self.reports.clock.position(parse_time(text.value))))
            return call(expr.function, *((step, STEP) if text_first else (STEP, step)))
        if not isinstance(other, Name) or not self.population.has(other.name):
            self.resolve(other)
            raise InputError(f"the text {text.value!r} can only be compared with a column of the population, or t.")
        if expr.function not in ("==", "!="):
            raise InputError(f"text is compared with == or !=, not {expr.function}.")
        levels = {level_text(level): level for level in self.population.levels(other.name)}
        if text.value not in levels:
            raise InputError(f"{other.name!r} is never {text.value!r}. {suggest(text.value, levels)}")
        return Covariate(call(expr.function, other, level_node(levels[text.value])))


def own_group_advice(column: str) -> str:
    return (
        "A condition is about the agents who are counted, never the one who is acting. For agents to meet only their "
        f'own {column}, write [contacts] within = "{column}", and use share or nearby with no condition.'
    )


def _own_groups(conditions: tuple[Expr, ...]) -> list[str]:
    """Columns that stand alone as a condition, or are compared with themselves."""
    pairs = [node.args for node in walk(*conditions) if isinstance(node, Call) and node.function in COMPARISONS]
    return [node.name for node in (*conditions, *(a for a, b in pairs if a == b)) if isinstance(node, Name)]


def level_node(level: str | float) -> Expr:
    return Text(level) if isinstance(level, str) else Number(level)


def require_only(expr: Expr, allowed: Collection[type[Expr]], advice: str) -> Expr:
    described = {
        Tally: "numbers of agents or drifting quantities",
        Covariate: "covariates",
        Series: "t or the data",
        Parameter: "parameters",
    }
    for kind, description in described.items():
        if kind in leaf_kinds(expr) and kind not in allowed:
            raise InputError(f"this cannot depend on {description}. {advice}")
    return expr


def _merge_covariates(expr: Expr) -> Expr:
    """Agents who differ in age but agree on `age >= 60` are then seen to be alike."""
    if not isinstance(expr, Call):
        return expr
    size, depth = _size_and_depth(expr)
    if size > MAX_NODES:
        raise InputError(f"with its derived quantities written out, this has over {MAX_NODES:,} parts. Simplify it.")
    if depth > MAX_DEPTH:
        raise InputError(
            f"with its derived quantities written out, this nests more than {MAX_DEPTH} deep. Simplify it."
        )
    if all(isinstance(arg, Number) for arg in expr.args):
        return fold(expr)
    if all(isinstance(arg, Number | Covariate) and arg != CONTACTS for arg in expr.args):
        return Covariate(Call(expr.function, tuple(getattr(arg, "formula", arg) for arg in expr.args)))
    return expr


def _size_and_depth(expr: Expr) -> tuple[int, int]:
    known: dict[int, tuple[int, int]] = {}

    def measure(node: Expr) -> tuple[int, int]:
        if id(node) not in known:
            children = node.args if isinstance(node, Call) else [node.formula] if isinstance(node, Covariate) else []
            parts = list(map(measure, children))
            known[id(node)] = 1 + sum(size for size, _ in parts), 1 + max((depth for _, depth in parts), default=0)
        return known[id(node)]

    return measure(expr)


def names_in(expr: Expr) -> list[str]:
    return [node.name for node in walk(expr) if isinstance(node, Name)]


def _word(expr: Expr, form: str) -> str:
    if isinstance(expr, Name | Text):
        return expr.name if isinstance(expr, Name) else expr.value
    raise InputError(f"a plain name is needed here. Write it as {form}.")


def _require(condition: bool, form: str) -> None:
    if not condition:
        raise InputError(f"wrong number of arguments. Write it as {form}.")
