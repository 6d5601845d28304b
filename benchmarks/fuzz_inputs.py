"""Inputs for fuzz.py: sound ones, built at random or taken from the examples, and then damaged."""

import copy
import datetime as dt
import gzip
import re
import tomllib

import tomli_w

EXAMPLES = ("diamond-princess", "school-flu", "ship-sird", "school-network", "heterogeneous-sis", "rt-tracking")
_LONG_ROWS = [f"2020-03-{day:02},{area},{day * 3},{day // 4}\n" for day in range(1, 15) for area in ("north", "south")]
FILES = {
    "long.csv": "date,region,cases,deaths\n" + "".join(_LONG_ROWS),
    "wide.csv": "region,series,3/12/20,3/13/20,3/14/20\nnorth,cases,1,4,3\nnorth,deaths,0,0,1\nsouth,cases,2,2,5\n",
    "list.csv": "id,date,died,region\n1,2020-03-01,,north\n2,2020-03-01,2020-03-09,north\n3,2020-03-04,,south\n",
    "weeks.csv": "Weekly counts\n\nyear;week;cases;rate\n2015;52;1.204;0,5\n2015;53;7;.\n2016;1;9;1,5\nSource: none\n",
}  # fmt: skip

NUMBERS = ["0", "1", "2", "0.5", "-1", "7", "1e-300", "1e300", "1e999", "1e15", "0x10", "1_0", "1j", "9" * 400, "True"]
NAMES = ["beta", "rho", "age", "role", "t", "N", "cases", "tests", "I", "S", "half", "x", "lambda", "é", "None", "inf"]
TEXTS = ["'crew'", "'2020-03-03'", "''", "'I'", "'9999-12-31'", "b'x'", "f'{t}'", "'\\x00'", "'1e308'"]
OPERATORS = ["+", "-", "*", "/", "**", "%", "//", "<", ">=", "==", "!=", "and", "or", "in", "not in", "^", "@", "is"]
ARITIES = {
    0: "grid",
    1: "exp log sqrt abs expit logit sin floor change in_state poisson bernoulli exponential rounded negative pick",
    2: "min max normal lognormal logit_normal uniform beta gamma inverse_gamma binomial negative_binomial uniform_int",
    3: "beta_binomial table small_world",
}
FUNCTIONS = [(name, arity) for arity, names in ARITIES.items() for name in names.split()]
SCRAPS = [
    *"()[]{}\"'\\,.;:=#\n\r\t \0-+*/%_eE0179é\u2212\u202e\ufeff\u00b2\u0663\U0001f600",
    *("'''", "/*", "*/", " if ", " else ", "lambda ", "->", "NA", "1e999", "9" * 30, "2020-02-30", "W53", "Total"),
]
VALUES = [
    *(0, 1, -1, 2, 7, 0.5, 1e-9, 1e-300, 1e9, 1e18, 1e308, 2**63 - 1, 10**400, float("nan"), float("inf"), True),
    *("", " ", "S", "I", "date", "cases", "region", "north", "{region}", "t", "id", "1 week", "month", "0 days", "~x"),
    *("1e-9 seconds", "1e9 weeks", "\0", "x" * 5000, "..", "utf-16", "idna", "tab", ",", "excel", "number", "iso-week"),
    *("line-list", "dates-as-columns", "cumulative-to-new", "new-to-cumulative", "accumulate", "missing", "sum"),
    *(dt.date(2020, 3, 2), dt.date(1, 1, 1), dt.date(9999, 12, 31), dt.datetime(2020, 3, 2, 6), dt.time(6), *FILES),
    *([], [[]], [1], [""], ["S"], ["date", "date"], ["year", "week"], ["year", "month", "day"], {}, {"": {}}, [{}]),
    *({"region": "north"}, {"region": []}, {"region": ["north", "south"]}, {"file": "long.csv"}, {"a": [1], "b": []}),
]  # fmt: skip
READ_KEYS = "file encoding separator decimal dates sheet names missing "
KEYS = {
    "": "title states population contacts time initial transitions offspring parameters drifting derived data",
    "population": READ_KEYS + "size id count where columns",
    "contacts": READ_KEYS + "within edges ends weight time time_unit cycle combine network present",
    "time": "start step",
    "data": READ_KEYS + "layout time where from until columns every gaps combine convert baseline negative falls zeros "
    "looks_cumulative histories groups covariates occasions codes count id",
}
ENTRY_KEYS = "probability rate after chance count number initial next prior by column file where time convert S I x"


def expression(rng, depth):
    def part():
        return expression(rng, depth - 1)

    kind = rng.random()
    if depth <= 0 or kind < 0.15:
        return rng.choice(rng.choice([NUMBERS[:6], NUMBERS, NAMES[:8], NAMES[:2], NAMES[:2], NAMES, TEXTS]))
    if kind < 0.45:
        return f"({part()} {rng.choice(OPERATORS[: rng.choice([5, 99])])} {part()})"
    if kind < 0.6:
        condition = f", {part()}" * (rng.random() < 0.2)
        return f"{rng.choice(['count', 'share', 'nearby', 'entered', 'ever'])}({rng.choice('SIR')}{condition})"
    if kind < 0.9:
        return call(rng, depth, rng.choice(FUNCTIONS[: rng.choice([9, 99])]))
    return rng.choice([f"-{part()}", f"(not {part()})", f"({part()} if {part()} else {part()})", f"({part()}, 1)"])


def call(rng, depth, function):
    name, arity = function
    arguments = [expression(rng, depth - 1) for _ in range(arity if rng.random() < 0.9 else rng.randrange(5))]
    if rng.random() < 0.15:
        arguments.append(f"{rng.choice(['lower', 'upper', 'first', 'sd', 'seed'])}={expression(rng, depth - 1)}")
    return f"{name}({', '.join(arguments)})"


def any_expression(rng):
    text = expression(rng, rng.randrange(5)) if rng.random() < 0.6 else call(rng, 2, rng.choice(FUNCTIONS[11:]))
    if rng.random() < 0.02:
        opening, closing = rng.choice([("(", ")"), ("exp(", ")"), ("-", ""), ("", " + t"), ("", " * t"), ("t**", "")])
        times = rng.choice([30, 99, 199, 2000])
        text = opening * times + text + closing * times
    return damage(rng, text) if rng.random() < 0.25 else text


def damage(rng, text):
    """Delete, repeat, move or insert a few stretches."""
    for _ in range(rng.choice([1, 1, 2, 5])):
        pieces = re.findall(rng.choice([r"(?s).", r"\w+|\W", r".*\n?"]), text) or [""]
        at = rng.randrange(len(pieces))
        others = ["", rng.choice(SCRAPS), rng.choice(SCRAPS) + pieces[at], rng.choice(pieces), pieces[at] * 2]
        pieces[at] = rng.choice(others)
        text = "".join(pieces[: at + 1] if rng.random() < 0.03 else pieces)
    return text


def encode(rng, text):
    raw = text.encode(rng.choice(["utf-8"] * 20 + ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp932"]), "replace")
    raw = bytearray(gzip.compress(raw, mtime=0) if rng.random() < 0.03 else raw)
    if raw and rng.random() < 0.05:
        raw[rng.randrange(len(raw))] = rng.randrange(256)
    return bytes(raw)


def small_model():
    return {
        "states": ["S", "I", "R"],
        "population": {"file": {"age": [5, 40, 70], "role": ["crew", "guest", "crew"], "n": [40] * 3}, "count": "n"},
        "initial": {"I": {"count": 2}},
        "transitions": {"S -> I": {"rate": "beta * share(I)"}, "I -> R": {"probability": 0.2}},
        "parameters": {"beta": "lognormal(0, 1)", "rho": 0.5},
        "derived": {"half": "rho / 2"},
        "data": {"file": {"date": ["2020-03-02", "2020-03-04"], "cases": [1, 3], "tests": [9, 0]}, "time": "date"},
        "observations": {"cases": "poisson(rho * entered(I) + 1)"},
    }


def expression_model(rng, folder):
    """A random expression: mostly alone, which is quick, and otherwise in one of the places that take one."""
    keys, text = small_model(), any_expression(rng)
    if rng.random() < 0.9:
        return text
    section, name, entry = rng.choice(
        [
            *(("transitions", "I -> R", {kind: text}) for kind in ("probability", "rate", "after")),
            ("transitions", "I -> R", {"after": 3, "chance": text}),
            *(("initial", "I", {kind: text}) for kind in ("probability", "count")),
            *(("offspring", "I -> S", {kind: text}) for kind in ("probability", "number")),
            *(("drifting", "x", {"initial": 1, "next": 1, kind: text}) for kind in ("initial", "next")),
            *(("parameters", name, text) for name in ("beta", "rho")),
            *(("contacts", name, text) for name in ("present", "network")),
            ("derived", "half", text),
            ("observations", "cases", text),
            ("observations", "cases", f"poisson({text})"),
        ]
    )
    keys.setdefault(section, {})[name] = entry
    if name == "network":
        keys["population"] = {"size": 36}
    return keys


def damaged_model(rng, folder):
    """An example's model file, with keys changed or its text damaged."""
    if rng.random() < 0.4:
        home, keys = folder, table_model(rng, rng.choice(list(FILES)))
    else:
        home = folder / rng.choice(EXAMPLES)
        keys = tomllib.loads((home / "model.toml").read_text(encoding="utf-8"))
    changes = rng.choice([0, 1, 1, 1, 2, 3])
    for _ in range(changes):
        change_key(rng, keys)
    text = tomli_w.dumps(keys)
    (home / "damaged.toml").write_bytes(encode(rng, text if changes else damage(rng, text)))
    return home / "damaged.toml"


def change_key(rng, keys, section=None):
    section = section or rng.choice([*KEYS, *keys, "data", "data"])
    table = keys.setdefault(section, {}) if section else keys
    known = KEYS.get(section, ENTRY_KEYS)
    while isinstance(table, dict) and table and rng.random() < 0.5:
        inner = table[rng.choice(list(table))]
        if not isinstance(inner, dict):
            break
        table, known = inner, ENTRY_KEYS
    if not isinstance(table, dict):
        return
    key = rng.choice(list(table) if table and rng.random() < 0.4 else known.split())
    action = rng.random()
    if action < 0.1:
        table.pop(key, None)
    elif action < 0.2 and key in table:
        table[damage(rng, key)] = table.pop(key)
    else:
        table[key] = any_expression(rng) if action < 0.3 else copy.deepcopy(rng.choice(VALUES))


def table_model(rng, name):
    settings = {
        "long.csv": {"time": "date", "where": {"region": "north"}},
        "wide.csv": {"where": {"region": "north"}},
        "list.csv": {"time": "date", "layout": "line-list"},
        "weeks.csv": {"time": ["year", "week"]},
    }[name]
    options = {
        "convert": ["cumulative-to-new", "new-to-cumulative"],
        "falls": ["error", "missing", "zero", "hold", "revise", "keep"],
        "negative": ["missing", "zero", "keep"],
        "zeros": ["missing"],
        "gaps": ["accumulate"],
        "combine": ["sum", "mean", "last"],
        "every": ["1 week", "month", "6 hours"],
        "from": [dt.date(2020, 3, 4)],
        "until": [dt.date(2020, 3, 13)],
    }
    settings |= {key: rng.choice(values) for key, values in options.items() if rng.random() < 0.15}
    observed = {"cases": f"poisson({rng.choice(['entered', 'ever', 'count'])}(I) + 1)"}
    return small_model() | {"population": {"size": 10**6}, "data": {"file": name, **settings}, "observations": observed}


def damaged_table(rng, folder):
    name = rng.choice(list(FILES))
    (folder / "damaged.csv").write_bytes(encode(rng, damage(rng, FILES[name])))
    keys = table_model(rng, name)
    keys["data"]["file"] = folder / "damaged.csv"
    return keys


def inp_text(rng, groups, covariates):
    occasions, symbols = rng.choice([2, 4, 4, 9]), rng.choice(["01", "01", "01", "01.", "0AB", "012"])
    lines = rng.choice([[], [], ["/* marked birds,", "   two sites */"], ["proc title Birds;", "glabel(1)=Male;"]])
    for number in range(rng.choice([1, 3, 8])):
        history = "".join(rng.choice(symbols) for _ in range(occasions))
        frequencies = [str(rng.choice([0, 1, 1, 3, -1, 250])) for _ in range(groups)]
        values = [rng.choice(["1.5", "-0.2", "3", "1e-2"]) for _ in range(covariates)]
        if rng.random() < 0.03:
            frequencies[0] = rng.choice(NUMBERS)
        label = rng.choice(["", "", f"/* ring {number} */ "])
        lines.append(
            label + rng.choice([" ", "\t", "  "]).join([history, *frequencies, *values]) + rng.choice([";", " ;"])
        )
    return rng.choice(["\n", "\r\n", "\r"]).join(lines) + "\n"


def damaged_inp(rng, folder):
    groups, covariates = rng.choice([1, 2, 2, 3]), rng.choice([0, 0, 1, 2])
    text = inp_text(rng, groups, covariates)
    path = folder / rng.choice(["damaged.inp", "damaged.inp", "damaged.txt"])
    path.write_bytes(encode(rng, damage(rng, text) if rng.random() < 0.85 else text))
    data = {"histories": path}
    if rng.random() < 0.6:
        data["groups"] = {"site": ["a", "b", "c"][:groups]}
    if covariates and rng.random() < 0.7:
        data["covariates"] = ["mass", "wing"][:covariates]
    keys = {
        "states": ["alive", "dead"],
        "transitions": {"alive -> dead": {"probability": "1 - phi" + " * expit(mass)" * ("covariates" in data)}},
        "parameters": {"phi": {"prior": "uniform(0, 1)", "by": rng.choice([None, "t"])}, "p": "uniform(0, 1)"},
        "data": data,
        "observations": {"seen": "bernoulli(p * in_state(alive))"},
    }
    if rng.random() < 0.15:
        change_key(rng, keys, "data")
    return keys
