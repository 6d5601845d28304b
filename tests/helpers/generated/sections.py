"""The sections that say what agents do, and what is seen of them."""

from generated.formulas import CONTINUOUS, CUTS, FIXED, OF_AGENT, OF_CONTACTS, OF_WORLD

# Each lies within 0 to 1, and `values` lie in the support of all.
PRIORS = (
    "uniform(0.05, 0.95)", "beta(2, 3)", "logit_normal(0, 1)", "normal(0.5, 0.3, lower=0.05, upper=0.95)",
    "lognormal(-1, 0.5, upper=0.95)", "gamma(2, 4, upper=0.95)", "inverse_gamma(3, 1, upper=0.95)",
    "exponential(2, upper=0.95)", "beta(2, 40)",
)  # fmt: skip
VALUES = (0.5, 0.1, 0.3, 0.7, 0.9)
DRIFTS = ("normal(0.7 * {x} + {u}, 0.5{cut})", "0.5 * {x} + {u}", "{x} - {u}", "normal({x}, 0.6 * {u})")
REPORTS = (
    "binomial({x}, 1)", "exactly({x})", "binomial({x}, {p})", "binomial({x}, {p})", "binomial({x}, 0.6)",
    "poisson({x} * {p})", "poisson({x} + 0.3)", "negative_binomial({x} * {p} + 0.2, 4)",
    "beta_binomial({x}, 1 + 3 * {u}, 2)", "bernoulli(1 - 0.5 ** {x} * {p})", "uniform_int(0, {x} + 1)",
    "rounded({x} * {p})", "table(0.9 / (1 + {x}), 0.1, 0.9 * {x} / (1 + {x}))", "binomial({x} + {y}, {p})",
    "binomial(5, ({x} + 0.5) / ({x} + {y} + 1))", "poisson(0.5 + {x} + 0.5 * {own})",
)  # fmt: skip
FRACTION_REPORTS = ("beta(1 + {x}, 1 + {y})", "logit_normal(log(({x} + 1) / ({y} + 1)), 0.8)")


def parameters(write, people, last_step):
    """The section, and a value for each of its parameters that has a prior."""
    section, values = {}, {}
    for name in ("p", "q", "r")[: write.whole(0, 3)]:
        by = write.pick(None, None, None, "t", *("role", "house") * write.has_covariates)
        prior = write.pick(*VALUES) if write.one_in(3) and not by else write.pick(*PRIORS)
        if "p" in values and write.one_in(4):
            prior = "beta(1 + 4 * p, 2)"
        section[name] = {"prior": prior, "by": by} if by else prior
        levels = range(1, last_step + 1) if by == "t" else sorted(set(people["file"][by])) if by else ()
        if isinstance(prior, str):
            values |= {each: write.pick(*VALUES) for each in [f"{name}[{level}]" for level in levels] or [name]}
        write.parameters[name] = ("parameter", *(["time"] if by == "t" else ["covariate"] if by else []))
    return section, values


def drifting(write):
    names = ("z", "y")[: write.pick(1, 1, 2)]
    section = {name: {"initial": _wandering(write, ("parameter",), "0.5")} for name in names}
    write.drifts = names
    for name in names:
        section[name]["next"] = _wandering(write, OF_WORLD, name)
    return section


def _wandering(write, kinds, old):
    match write.pick("walk", "walk", "positive", "fraction"):
        case "walk":
            return write.fill(DRIFTS, kinds, x=old, cut=lambda: write.pick("", "", ", lower=-0.5", ", upper=1.5"))
        case "positive":
            return write.continuous(kinds, 2)
    return write.fraction(kinds)


def derived(write):
    section = {}
    for name in ("d", "e")[: write.whole(1, 2)]:
        kinds = write.pick(("parameter",), ("parameter", "covariate"), OF_WORLD, OF_AGENT)
        section[name] = write.unit(kinds)
        write.derived[name] = kinds
    return section


def initial(write, size):
    """`size` is None for an unbounded population."""
    states, section = write.states, {}
    if size is None:
        return {state: {"count": _initial_count(write, 3, False)} for state in states[: write.whole(1, 2)]}
    free, left = size, 0.9
    for state in states[1 : write.whole(2, 3)]:
        if free >= 2 and not write.one_in(3):
            top = max(free // 3, 1)
            section[state], free = {"count": _initial_count(write, top, True)}, free - max(top, 2)
        else:
            left *= 0.5
            section[state] = {"probability": write.probability((*FIXED, "covariate"), left)}
    return section


def _initial_count(write, top, bounded):
    return write.count(("parameter",), top, bounded) if write.one_in(2) else write.whole(1, top)


def transitions(write, arrows, *, stays, mixing):
    """`arrows` gives each state's targets. `mixing` is whether everyone meets at every step."""
    section = {}
    for source, targets in arrows.items():
        timed = write.whole(0, len(targets)) if stays and write.one_in(2) else 0
        if timed:
            kinds = write.pick(
                ("parameter",), ("parameter", "covariate"), OF_AGENT, OF_CONTACTS if mixing else OF_WORLD
            )
            share = write.unit(kinds) if timed > 1 else None
            for target, chance in zip(targets[:timed], (f"0.8 * {share}", f"1 - 0.8 * {share}"), strict=False):
                section[f"{source} -> {target}"] = {"after": stay(write, kinds)} | ({"chance": chance} if share else {})
        rates = write.one_in(2)
        for target in targets[timed:]:
            most = write.pick(1, 0.6, 0.3) / len(targets)
            entry = write.probability(OF_CONTACTS, 2 * most if rates else most)
            section[f"{source} -> {target}"] = {"rate" if rates else "probability": entry}
    return section


def stay(write, kinds):
    top = write.pick(2, 3, 3, 6)
    match write.pick("number", "expression", "count", "count", "continuous", "continuous", "short"):
        case "number":
            return write.pick(2, 1, 3, 0, 1.6, 2.4)
        case "expression":
            return f"1.0371 + {top} * {write.unit(kinds)}"
        case "count":
            return write.count(kinds, top)
        case "continuous":
            return write.continuous(kinds, top)
    return write.fraction(kinds) if write.one_in(2) else write.continuous(kinds, 2)


def offspring(write):
    section = {}
    for _ in range(write.pick(1, 1, 2)):
        entry = {"probability": write.probability(OF_CONTACTS, write.pick(0.3, 0.6))}
        match write.pick("one", "expression", "count", "count", "count"):
            case "expression":
                entry = {"number": f"{write.pick(0.7, 1.3)} * {write.unit(OF_CONTACTS)}"}
            case "count":
                entry["number"] = write.count(OF_CONTACTS, write.pick(2, 1, 3))
        section[f"{write.pick(*write.states)} -> {write.pick(*write.states)}"] = entry
    return section


def large_litter(write, unit, top):
    """Of up to about `top`. Families that the engine compiles size by size are kept small, since that is slow."""
    families = (
        "poisson({top} * {u})", "negative_binomial({top} * {u}, 5)", "binomial({top}, {u})",
        "binomial(floor({top} * {u} + 0.0371), 0.8)", "{top} * {u}", "uniform_int(0, floor({few} * {u} + 0.0371))",
        "beta_binomial(floor({few} * {u} + 0.0371), 4, 1)",
    )  # fmt: skip
    return write.fill(families, u=unit, top=top, few=min(top, 20))


def observation(write, name, terms):
    fields = {
        "x": lambda: write.term(write.pick(*terms)),
        "y": lambda: write.term(write.pick(*terms)),
        "p": lambda: f"({write.probability(kinds)})",
    }
    kinds = OF_WORLD if len(terms) > 1 else FIXED
    if not write.one_in(5):
        return write.fill(REPORTS, kinds, own=name, **fields)
    if write.one_in(4):
        return write.fill(FRACTION_REPORTS, **fields)
    centre = f"(1 + 3 * {write.of_count(fields['x']())})"
    return write.fill(CONTINUOUS, m=centre, cut=lambda: write.pick(*CUTS))
