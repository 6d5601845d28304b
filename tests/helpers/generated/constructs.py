"""Which constructs of the language a model uses, read from its keys."""

import ast

from reference.distributions import CONTINUOUS, FAMILIES
from reference.expressions import FUNCTIONS, OPERATORS, TERMS, parse

COUNTS = [name for name in FAMILIES if name not in CONTINUOUS]
KEYS = {
    "population": ("size", "file", "count", "id"),
    "contacts": ("within", "edges", "weight", "time", "time_unit", "cycle", "combine", "network", "present"),
    "time": ("start", "step"),
    "data": ("every", "gaps"),
}
SOURCES = ("a parameter", "a covariate", "t", "data", "drift", "a derived quantity", "count")
# A long run must meet every one of these.
CONSTRUCTS = (
    *(f"[{section}] {key}" for section, keys in KEYS.items() for key in keys),
    "an unbounded population", "within several columns", "a start set by the data", "dates", "a missing report",
    "competing rates", "competing probabilities", "a stay beside an exit", "by a column", "by t", "a truncation",
    "a condition", "a comparison with text", "a comparison with a date", "a conditional", "N",
    "offspring with present", "offspring on a network", "offspring of a state with stays", "offspring into a stay",
    "initial probability", "initial count", "offspring probability", "chance", "an observation that is only a weight",
    *(f"{name}()" for name in (*TERMS, *FUNCTIONS)),
    *(f"operator {kind.__name__}" for kind in OPERATORS if kind is not ast.UAdd),
    *(f"{place} {name}" for place in ("initial count", "offspring number") for name in COUNTS),
    *(f"{place} {name}" for place in ("after", "observation") for name in FAMILIES),
    *(f"{place} {name}" for place in ("prior", "drifting next") for name in CONTINUOUS),
    *(f"{place} uses {source}" for place in ("probability", "rate", "after", "offspring number") for source in SOURCES),
)  # fmt: skip


def constructs(keys):
    found = {f"[{section}] {key}" for section in KEYS for key, value in keys.get(section, {}).items() if value}
    found |= {name for name, is_there in _arrangements(keys).items() if is_there}
    for place, source in _formulas(keys):
        top = parse(source)
        found |= {place, f"{place} {top.func.id}" if isinstance(top, ast.Call) else place}
        for node in ast.walk(top):
            found |= _of_node(node, place, keys)
    return found & set(CONSTRUCTS)


def _formulas(keys):
    for section in ("initial", "transitions", "offspring", "drifting"):
        for entry in keys.get(section, {}).values():
            yield from ((f"{section} {key}".removeprefix("transitions "), source) for key, source in entry.items())
    for entry in keys.get("parameters", {}).values():
        yield "prior", entry["prior"] if isinstance(entry, dict) else entry
    yield from (("derived", source) for source in keys.get("derived", {}).values())
    yield from (("observation", source) for source in keys["observations"].values())


def _of_node(node, place, keys):
    match node:
        case ast.Name(id=name):
            names = (
                keys.get("parameters", ()), keys.get("population", {}).get("file", ()), ["t"], keys["data"]["file"],
                keys.get("drifting", ()), keys.get("derived", ()), ["count"],
            )  # fmt: skip
            used = {f"{place} uses {source}" for source, among in zip(SOURCES, names, strict=True) if name in among}
            return used | {name, f"{name}()"}
        case ast.Call(func=ast.Name(id=name), args=[_, _]) if name in TERMS:
            return {"a condition"}
        case ast.keyword(arg="lower" | "upper"):
            return {"a truncation"}
        case ast.Constant(value=str() as text):
            return {"a comparison with a date" if text[0].isdigit() else "a comparison with text"}
        case ast.IfExp():
            return {"a conditional"}
    return {f"operator {type(node).__name__}"}


def _arrangements(keys):
    contacts, table, observations = keys.get("contacts", {}), keys["data"]["file"], keys["observations"]
    exits = [(arrow.split()[0], key) for arrow, entry in keys.get("transitions", {}).items() for key in entry]
    staying = {state for state, key in exits if key == "after"}
    births = [arrow.split(" -> ") for arrow in keys.get("offspring", {})]
    by = {entry.get("by") for entry in keys.get("parameters", {}).values() if isinstance(entry, dict)}
    return {
        "an unbounded population": "population" not in keys,
        "within several columns": isinstance(contacts.get("within"), list),
        "a start set by the data": "start" not in keys.get("time", {}),
        "dates": isinstance(table[keys["data"]["time"]][0], str),
        "a missing report": any(None in table[name] for name in observations),
        "competing rates": any(key == "rate" and exits.count((state, key)) > 1 for state, key in exits),
        "competing probabilities": any(key == "probability" and exits.count((state, key)) > 1 for state, key in exits),
        "a stay beside an exit": any(state in staying and key in ("rate", "probability") for state, key in exits),
        "by a column": by - {"t", None},
        "by t": "t" in by,
        "offspring with present": births and "present" in contacts,
        "offspring on a network": births and ("edges" in contacts or "network" in contacts),
        "offspring of a state with stays": any(parent in staying for parent, _ in births),
        "offspring into a stay": any(child in staying for _, child in births),
        "an observation that is only a weight": any(name in source for name, source in observations.items()),
    }
