"""Reading what agents do: where they start, how they move, and what is seen of them."""

from __future__ import annotations

from dataclasses import dataclass

from headcount.errors import InputError, located
from headcount.model.formulas.distributions import Distribution, is_distribution, read_distribution
from headcount.model.formulas.expressions import Covariate, Expr, Parameter, Series, Tally, call, combine, find
from headcount.model.formulas.parser import formula, parse
from headcount.model.schema import ModelFile, Section, key_path, split_arrow
from headcount.model.scope import Scope, require_only
from headcount.model.stays import Stay


@dataclass(frozen=True)
class Move:
    """Each agent in `source` goes to `target` with `probability`. `written` is the user's own quantity."""

    source: str
    target: str
    probability: Expr
    kind: str
    written: Expr
    key: str


@dataclass(frozen=True)
class Offspring:
    """With `probability`, each agent in `source` makes `number` new agents in `target`, of its own kind."""

    source: str
    target: str
    probability: Expr
    number: Distribution
    key: str
    kind: str = "offspring"


@dataclass(frozen=True)
class Placement:
    """A number of agents, chosen at random, who start in `state`."""

    state: str
    number: Expr | Distribution
    key: str


@dataclass(frozen=True)
class Observation:
    name: str
    distribution: Distribution
    key: str

    @property
    def tallies(self) -> list[Tally]:
        return find(Tally, *self.distribution.parts)

    @property
    def only_a_weight(self) -> bool:
        """It uses its own column, so there is nothing to draw from."""
        return any(series.name == self.name for series in find(Series, *self.distribution.parts))


def read_initial(spec: ModelFile, scope: Scope) -> tuple[list[Placement], list[Move]]:
    """Counts are placed first; probabilities then apply to the agents left in the first state."""
    placements, moves = [], []
    for state, entry in spec.initial.items():
        with located(key_path("initial", state)):
            if scope.state(state) == scope.states[0] and spec.population is not None:
                raise InputError(f"agents start in {state!r} unless placed elsewhere. Remove this line.")
            kind = _only_key(entry, "probability", "count")
            if kind == "probability" and spec.population is None:
                raise InputError("a probability needs a [population] to apply to. Add one, or give a count.")
        key = key_path("initial", state, kind)
        with located(key):
            expr = parse(getattr(entry, kind))
            if kind == "count":
                placements.append(Placement(state, _initial_number(expr, scope), key))
            else:
                advice = "Nobody has been placed yet, so use parameters and covariates."
                probability = require_only(scope.resolve(expr), [Parameter, Covariate, Series], advice)
                moves.append(Move(scope.states[0], state, probability, kind, probability, key))
    return placements, moves


def _initial_number(expr: Expr, scope: Scope) -> Expr | Distribution:
    def resolve(part: Expr) -> Expr:
        return require_only(scope.resolve(part), [Parameter], "To place agents by group, use probability.")

    if not is_distribution(expr):
        return resolve(expr)
    number = read_distribution(expr, resolve, '"poisson(3)"')
    if number.family.continuous:
        raise InputError(f"{number.name}() does not give whole numbers. Use poisson, uniform_int or rounded.")
    return number


def read_transitions(spec: ModelFile, scope: Scope) -> tuple[list[Move], list[Stay]]:
    moves: list[Move] = []
    stays: list[Stay] = []
    for arrow, entry in spec.transitions.items():
        with located(key_path("transitions", arrow)):
            source, target = read_arrow(arrow, scope)
            if source == target:
                raise InputError("agents stay where they are unless they move. Remove this line.")
            kind = _only_key(entry, "probability", "rate", "after")
            if entry.chance is not None and kind != "after":
                raise InputError("chance chooses among stays, so it goes with after. Remove it.")
            for other in (move for move in moves if move.source == source and kind != "after"):
                if other.target == target:
                    raise InputError(f"{other.key} is the same transition. Add the two together in one line.")
                if other.kind != kind:
                    raise InputError(f"the exits from {source!r} mix probability and rate. Use one kind for all.")
        key = key_path("transitions", arrow, kind)
        resolve = scope.within(own_state=source).resolve
        with located(key):
            expr = parse(getattr(entry, kind))
            is_random = kind == "after" and is_distribution(expr)
            written = read_distribution(expr, resolve, "") if is_random else resolve(expr)
        if isinstance(written, Distribution) or kind == "after":
            with located(key_path("transitions", arrow, "chance")):
                chance = resolve(parse(1 if entry.chance is None else entry.chance))
                stays.append(Stay(source, target, written, chance, key))
            continue
        moves.append(Move(source, target, written, kind, written, key))
    return [_compete(move, moves, scope.reports.clock.step) if move.kind == "rate" else move for move in moves], stays


def read_offspring(spec: ModelFile, scope: Scope) -> list[Offspring]:
    rules = []
    for arrow, entry in spec.offspring.items():
        key = key_path("offspring", arrow)
        with located(key):
            source, target = read_arrow(arrow, scope)
            resolve, expr = scope.within(own_state=source).resolve, parse(entry.number)
            number = read_distribution(expr if is_distribution(expr) else call("rounded", expr), resolve, "")
            if number.family.continuous:
                raise InputError(
                    f"{number.name}() does not give whole numbers. Use poisson, negative_binomial or table."
                )
            rules.append(Offspring(source, target, resolve(parse(entry.probability)), number, key))
    return rules


def read_presence(spec: ModelFile, scope: Scope) -> Move | None:
    if spec.contacts.present is None:
        return None
    key = key_path("contacts", "present")
    with located(key):
        advice = "Use parameters, covariates, t or the data."
        chance = require_only(scope.resolve(parse(spec.contacts.present)), [Parameter, Covariate, Series], advice)
    return Move("", "", chance, "probability", chance, key)


def _compete(move: Move, moves: list[Move], step: float) -> Move:
    """The agent leaves with 1 - exp(-total rate * step), by each exit in proportion to its rate."""
    rates = [other.written for other in moves if other.source == move.source]
    total = combine("+", rates)
    leaving = formula("0 - expm1(exposure)", exposure=call("*", total, -step))
    if len(rates) > 1:
        template = "rate * (leaving / total if total > 0 else 1)"
        leaving = formula(template, rate=move.written, leaving=leaving, total=total)
    return Move(move.source, move.target, leaving, move.kind, move.written, move.key)


def read_arrow(arrow: str, scope: Scope) -> tuple[str, str]:
    ends = split_arrow(arrow)
    if len(ends) != 2:
        raise InputError('write a transition as "S -> I", with one arrow between two states.')
    return scope.state(ends[0]), scope.state(ends[1])


def read_observations(spec: ModelFile, scope: Scope) -> list[Observation]:
    observations = []
    for name, source in spec.observations.items():
        key = key_path("observations", name)
        with located(key):
            resolve = scope.within(observation=name).resolve
            distribution = read_distribution(parse(source), resolve, '"binomial(count(I), rho)"')
            advice = "An observation is of the whole population: name a subgroup as count(I, condition)."
            for part in distribution.parts:
                if any(tally.kind == "nearby" for tally in find(Tally, part)):
                    raise InputError(f"share() and nearby() differ between agents. {advice}")
                require_only(part, [Parameter, Series, Tally], advice)
        observations.append(Observation(name, distribution, key))
    return observations


def _only_key(entry: Section, *keys: str) -> str:
    given = [key for key in keys if getattr(entry, key) is not None]
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(keys[:-1])} and {keys[-1]}.")
    return given[0]
