"""Strategies for whole models, with data that the reference interpreter simulated from them."""

import ast
from dataclasses import dataclass

import numpy as np
import reference
from hypothesis import HealthCheck, Phase, given, reject, seed, settings
from hypothesis import strategies as st
from reference.expressions import nodes, terms

import headcount as hc
from generated import scene, sections
from generated.formulas import FIXED, OF_AGENT, TOTALS, Formulas

# A model is left out if a few runs average more agents than this.
MOST_AGENTS = 1500
BATCH = 8
COURSES = (
    {"S": "I", "I": "S"}, {"S": "I", "I": "R"}, {"S": "I", "I": "R", "R": "S"}, {"S": "E", "E": "I", "I": "R"},
    {"S": "I", "I": "RD"}, {"S": "IR", "I": "RS"}, {"S": "I"},
)  # fmt: skip
# Longest for agents who have neither all the lowest covariates nor all the highest.
LONG_FOR_SOME = (
    "4 + long * old - less * jabbed", "1 + long * old * (1 - jabbed)", "1 + abs(long * old - long * jabbed)",
    "2 + (long * jabbed - less) * (long * old < 1) + less", "1 + long * max(old - less * jabbed, 0)",
)  # fmt: skip
# Each is near 0 for a count of 0, and the last is again for a large one.
CROWDING = ("{x} / ({x} + {k})", "min({x} / {k}, 1)", "({x} >= {k})", "0.9 * {x} / {k} * exp(1 - {x} / {k})")


@dataclass(frozen=True)
class Case:
    """Simulations run for `steps` and draw from the priors. Likelihoods are at `values`."""

    keys: dict
    steps: int
    values: dict

    def reference(self, *, at_values=False):
        keys = self.keys | {"set": self.values if at_values else {}}
        if "network" in keys.get("contacts", {}):
            keys["contacts"] = _as_edges(keys["contacts"], keys["population"])
        return reference.Model(keys)


def _as_edges(contacts, people):
    """The manual does not say which edges a seed gives, so the engine lists them."""
    call = ast.parse(contacts["network"], mode="eval").body
    size = people.get("size") or len(people["file"]["age"])
    named = {keyword.arg: keyword.value.value for keyword in call.keywords}
    matrix = getattr(hc.networks, call.func.id)(size, *(argument.value for argument in call.args), **named)
    # An edge from the first agent to itself is left out, but keeps the list from being empty.
    ids = np.array(people["file"]["name"] if "id" in people else range(1, size + 1))
    a, b = (ids[np.append(end, 0)] for end in np.triu(matrix.toarray()).nonzero())
    return {key: value for key, value in contacts.items() if key != "network"} | {"edges": {"a": a, "b": b}}


@st.composite
def mixtures(draw):
    """Any constructs together. Most have few enough agents to be enumerated."""
    write = Formulas(draw)
    arrows = write.pick(*COURSES)
    write.states = list(dict.fromkeys("".join(source + targets for source, targets in arrows.items())))
    calendar = scene.Calendar(write)
    size = write.pick(3, 2, 3, 3, 4, 4, 8, 20, None)
    write.scale, write.has_data = max((size or 0) // 3, 3), write.one_in(3)
    people = scene.population(write, size) if size else None
    contacts = scene.contacts(write, people, size, calendar) if size else {}
    parameters, values = sections.parameters(write, people, calendar.rows[-1])
    keys = {"states": write.states, "population": people, "parameters": parameters}
    keys["drifting"] = sections.drifting(write) if write.one_in(5) else None
    keys["derived"] = sections.derived(write) if write.one_in(3) else None
    if write.one_in(5):
        contacts["present"] = write.probability((*FIXED, "covariate"), 1)
    keys["contacts"], keys["initial"] = contacts, sections.initial(write, size)
    keys["transitions"] = sections.transitions(write, arrows, stays=not write.one_in(3), mixing=not contacts)
    keys["offspring"] = sections.offspring(write) if size is None or write.one_in(5) else None
    return _with_data(write, keys, calendar, values)


@st.composite
def epidemics(draw):
    """SIS and SIR with reports of counts, which every filter accepts. A probability may pass 1."""
    write = Formulas(draw)
    arrows, size = write.pick(*COURSES[:2], COURSES[-1]), write.pick(3, 4, 5, 6, 10)
    write.states, write.has_data = ["S", "I", "R"][: 2 + ("R" in arrows.values())], write.one_in(3)
    calendar, people = scene.Calendar(write), scene.population(write, size)
    parameters, values = sections.parameters(write, people, calendar.rows[-1])
    keys = {"states": write.states, "population": people, "parameters": parameters}
    keys["contacts"], keys["initial"] = scene.contacts(write, people, size, calendar), sections.initial(write, size)
    keys["transitions"] = sections.transitions(write, arrows, stays=False, mixing=False)
    if write.one_in(5):
        keys["transitions"]["S -> I"] = {"probability": f"0.1 + {write.pick(1.2, 1.7) / size:.4f} * count(I)"}
    write.has_covariates = False
    return _with_data(write, keys, calendar, values, seen=("count",))


@st.composite
def pulses(draw):
    """Large litters at a few steps only."""
    write, calendar, keys = _breeding(draw)
    pulse = write.fill(("(t == {at})", "(t == {at})", "(t % 11 == {at})"), at=write.whole(1, calendar.rows[-1]))
    keys["offspring"] = {"A -> J": {"number": sections.large_litter(write, pulse, write.pick(40, 150, 400))}}
    return _with_data(write, keys, calendar, {})


@st.composite
def crowds(draw):
    """Litters that saturate, or rise and fall, with the size of the population."""
    write, calendar, keys = _breeding(draw)
    parents = keys["initial"]["A"]["count"] = write.pick(20, 6, 50)
    unit = write.fill(CROWDING, x=write.pick("count(A)", "N", "ever(A)"), k=parents // write.pick(1, 2))
    keys["offspring"] = {"A -> J": {"number": sections.large_litter(write, f"({unit})", 120 // parents + 3)}}
    return _with_data(write, keys, calendar, {})


def _breeding(draw):
    write = Formulas(draw)
    write.states, write.scale, calendar = ["A", "J", "D"], 50, scene.Calendar(write)
    keys = {"states": write.states, "initial": {"A": {"count": write.whole(1, 2)}}}
    keys["transitions"] = sections.transitions(write, {"J": "D"}, stays=write.one_in(2), mixing=True)
    keys["contacts"] = {"present": 0.7} if write.one_in(6) else None
    if keys["contacts"]:
        keys["transitions"] = {"J -> D": {"probability": "0.1 + 0.5 * share(J)"}}
    return write, calendar, keys


@st.composite
def long_stays(draw):
    """Stays that are long for one subgroup, or at one moment, or at an unlikely value of a parameter."""
    write = Formulas(draw)
    write.states, calendar = ["I", "R"], scene.Calendar(write)
    people = {"old": [0, 1, 0, 1], "jabbed": [0, 0, 1, 1], "age": [15, 40, 70, 33.5]}
    if write.one_in(2):
        people["n"] = [write.pick(1, 2, 5) for _ in range(4)]
    keys = {"states": write.states, "population": {"file": people} | ({"count": "n"} if "n" in people else {})}
    keys["parameters"], values = {"long": write.whole(4, 9), "less": write.whole(1, 3)}, {}
    length = f"({write.pick(*LONG_FOR_SOME)})"
    if write.one_in(4):
        keys["parameters"]["p"], values = "beta(1, 60)", {"p": 0.9}
        length = f"(less + long * {write.pick('p', '(t == 0)', '(count(I) % 3 == 1)')})"
    forms = ("{m}", "{m}", "binomial(floor({m}), 0.9)", "uniform({m}, {m} + 2)", "normal({m}, 0.3)", "rounded({m})")
    keys["transitions"] = {"I -> R": {"after": write.fill(forms, m=length)}}
    if write.one_in(2):
        keys["transitions"]["R -> I"] = {"probability": write.probability(OF_AGENT, 0.5)}
    return _with_data(write, keys, calendar, values, steps=14)


@st.composite
def months(draw):
    """Daily steps, reported by calendar month."""
    write = Formulas(draw)
    write.states, calendar = ["S", "I"], scene.Calendar(write, monthly=True)
    keys = {"states": write.states, "population": {"size": 2}}
    keys["transitions"] = {"S -> I": {"rate": write.probability(FIXED, 0.1)}, "I -> S": {"probability": 0.3}}
    return _with_data(write, keys, calendar, {}, seen=("entered",))


@st.composite
def models(draw):
    weighted = [mixtures] * 77 + [epidemics] * 10 + [pulses, crowds, long_stays] * 4 + [months]
    return draw(draw(st.sampled_from(weighted))())


def _with_data(write, keys, calendar, values, seen=("count", "entered", *TOTALS), steps=0):
    names = ("seen", "also")[: write.pick(1, 1, 2)]
    keys["observations"] = {name: sections.observation(write, name, seen) for name in names}
    keys["data"], keys["time"] = scene.data(write, calendar, names), calendar.section
    _drop_reports_without_their_data(keys)
    keys = {section: entries for section, entries in keys.items() if entries}
    # A parameter by t has no values once the data end.
    by_step = any(name.endswith("[1]") for name in values)
    last_step = Case(keys, 0, values).reference().reports.last_step
    case = Case(keys, last_step if by_step else max(last_step + write.pick(0, 0, 2), steps), values)

    model, rng = case.reference(at_values=True), np.random.default_rng(write.whole(0, 99))
    if last_step != calendar.rows[-1] and by_step:
        reject()
    try:
        runs = reference.simulate(model, case.steps, 4, rng, MOST_AGENTS)
    except (reference.TooLarge, reference.Invalid):
        reject()
    table = keys["data"]["file"]
    for name in set(names) - model.reports.only_weights:
        reports = runs[name][0, model.reports.steps].tolist()
        table[name] = [None if cell is None else report for cell, report in zip(table[name], reports, strict=True)]
    return case


def _drop_reports_without_their_data(keys):
    table = keys["data"]["file"]
    for name, source in keys["observations"].items():
        used = {node.id for node in nodes(source, keys.get("derived") or {}) if isinstance(node, ast.Name)}
        changed = {column for column, _ in terms([source], keys.get("derived") or {}, "change")}
        for column in (used | changed) & table.keys():
            table[name] = [None if cell is None else own for own, cell in zip(table[name], table[column], strict=True)]
        if not any(cell is not None for cell in table[name]):
            reject()


def examples(strategy, number, from_seed):
    """So many cases, always the same for a seed.

    Asked for ten or more, Hypothesis mostly repeats the last with one change, and each would cost a compilation. So it
    is asked for a few at a time, of which the first, always the simplest, is dropped.
    """
    found = []
    while len(found) < number:
        batch = []

        @seed(f"{from_seed} {len(found)}")
        @settings(
            max_examples=min(number - len(found), BATCH) + 1, database=None, deadline=None, phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )  # fmt: skip
        @given(strategy)
        def collect(case):
            batch.append(case)  # noqa: B023

        collect()
        found += batch[1:]
    return found[:number]
