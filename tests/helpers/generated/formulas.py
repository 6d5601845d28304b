"""Formulas that are valid whatever happens, and awkward on purpose.

All are made of *units*, expressions that stay within 0 to 1. A formula's `kinds` name what its units may depend on.
"""

from string import Formatter

from hypothesis import strategies as st

FIXED = ("parameter", "time", "data")
# The running totals that rules and observations use.
TOTALS = ("entered", "ever")
OF_WORLD = (*FIXED, "count", "drift")
OF_AGENT = (*OF_WORLD, "covariate")
OF_CONTACTS = (*OF_AGENT, "contacts", "in_state")

# Thresholds keep clear of the values that fractions take, since an agent's own probabilities have single precision.
OF_TIME = (
    "(t == {step})", "(t == {step})", "(t != {step})", "(t in (1, {step}))", "(2 <= t < {step})", "(t % 2)",
    "(t // 2 % 2)", "sin(t) ** 2", "(1 + cos(2 * t)) / 2", "exp(-t / 3)", "(t > {step})",
)  # fmt: skip
OF_COUNT = (
    "{x} / ({x} + {k})", "{x} / ({x} + {k})", "({x} == {k})", "({x} >= {k})", "0.9 * {x} / {k} * exp(1 - {x} / {k})",
    "min({x} / {k}, 1)", "max(0, 1 - {x} / {k})", "({x} % 2)", "1 / (1 + abs({x} - {k}))", "expit({x} - {k})",
    "(1 - 0.6 ** {x})", "log(1 + {x}) / (1 + log(1 + {x}))", "sqrt({x} / ({x} + 1))", "(floor({x} / 2) % 2)",
)  # fmt: skip
OF_SHARE = ("{x}", "{x}", "3.9 * {x} * (1 - {x})", "({x} > 0.3719)", "{x} ** 2")
OF_COVARIATES = (
    "old", "(old and not jabbed)", "(1 + old - jabbed) / 2", "(old != jabbed)", "(jabbed or age < 30)", "age / 100",
    "exp(-(age - 40) ** 2 / 200)", "(age == 40)", "(role == 'crew')", "(role not in ('crew', 'guest'))",
)  # fmt: skip
CONDITIONS = ("old", "age >= 40", "role == 'crew'", "role in ('crew', 'guest')", "not jabbed and age <= 40")
OF_DATA = ("effort", "abs(change(effort))", "(change(effort) > 0)", "tests / (tests + 3)", "(tests == 2)")
OF_DRIFT = ("expit({x})", "abs({x}) / (1 + abs({x}))", "sin({x}) ** 2", "({x} > 0.7391)")
OF_PARAMETER = ("{x}", "{x}", "expit(logit({x}) + 1)")
OF_UNITS = (
    "{u} * {v}", "({u} + {v}) / 2", "(1 - {u})", "({u} if {v} > 0.3719 else 0.25)", "min({u}, {v})",
    "max({u}, 0.2, {v})",
)  # fmt: skip

# Each has a mean of a few at most, when `top` is.
BOUNDED_COUNTS = (
    "bernoulli({u})", "binomial({top}, {u})", "binomial(floor(2.5 * {u} + 0.0371), 0.6)", "rounded({top} * {u})",
    "beta_binomial({top}, 0.5 + {u}, 1.5)", "uniform_int(0, {top})", "uniform_int({u} > 0.3719, {top})",
    "table(0.5 * {u}, 0.5, 0.5 - 0.5 * {u})", "table(0.75 - 0.5 * {u}, 0.25 + 0.5 * {u}, first={top} - 1)",
    "exactly({top} * ({u} > 0.3719))",
)  # fmt: skip
UNBOUNDED_COUNTS = (
    "poisson({top} * {u})", "poisson({top} * {u})", "negative_binomial({top} * {u}, 3)",
    "negative_binomial(0.5 * {top}, 1 + 2 * {u})",
)  # fmt: skip
# Each has a centre of about `m`, which is positive.
CONTINUOUS = (
    "normal({m}, 0.8{cut})", "lognormal(log({m}), 0.3{cut})", "uniform(0.5 * {m}, 1.5 * {m} + 1{cut})",
    "gamma(4, 4 / {m}{cut})", "gamma(2 * {m}, 2{cut})", "inverse_gamma(12, 11 * {m}{cut})",
    "exponential(2 / {m}{cut})",
)  # fmt: skip
WITHOUT_SPREAD = ("normal({m}, 0)", "lognormal(log({m}), 0)", "uniform({m}, {m})", "normal({m}, {u} > 0.3719)")
CUTS = ("", "", ", lower=0.7", ", upper=4.2", ", lower=0.4, upper=3.7")
FRACTIONS = (
    "beta(1 + 3 * {u}, 2{cut})", "logit_normal({u} - 0.5, 0.7{cut})", "uniform(0.1, 0.5 + 0.4 * {u}{cut})",
    "normal({u}, 0.4, lower=0.05, upper=0.95)",
)  # fmt: skip
FRACTION_CUTS = ("", "", ", lower=0.2", ", upper=0.6")


class Formulas:
    """Writes formulas from whatever the model has so far."""

    def __init__(self, draw):
        self.draw = draw
        self.states, self.steps, self.dates = [], 1, []
        # Counts that matter are about this large.
        self.scale = 3
        self.has_covariates = self.has_data = False
        self.drifts = []
        # Named units, with the kinds that each depends on.
        self.parameters, self.derived = {}, {}

    def pick(self, *options):
        return options[self.whole(0, len(options) - 1)]

    def whole(self, low, high):
        return self.draw(st.integers(low, high))

    def one_in(self, times):
        return self.whole(1, times) == times

    def fill(self, templates, kinds=(), **given):
        """One of the templates. `u` and `v` are units, and a function is called only if its field is there."""
        template = self.pick(*templates)
        fields = {"u": lambda: self.unit(kinds), "v": lambda: self.unit(kinds)} | given
        wanted = {name: fields[name] for _, name, _, _ in Formatter().parse(template) if name}
        return template.format(**{name: field() if callable(field) else field for name, field in wanted.items()})

    def unit(self, kinds):
        if self.one_in(5):
            return f"({self.fill(OF_UNITS, u=lambda: self.plain_unit(kinds), v=lambda: self.plain_unit(kinds))})"
        return self.plain_unit(kinds)

    def plain_unit(self, kinds):
        has = {"data": self.has_data, "covariate": self.has_covariates, "drift": self.drifts}
        parameters, derived = (
            [name for name, uses in named.items() if set(uses) <= set(kinds)]
            for named in (self.parameters, self.derived)
        )
        options = [kind for kind in kinds if has.get(kind, True) and (kind != "parameter" or parameters)]
        text = self._unit_of(self.pick("number", *options, *options, *["derived"] * len(derived)), parameters, derived)
        return text if text.replace(".", "").isalnum() else f"({text})"

    def _unit_of(self, kind, parameters, derived):
        match kind:
            case "number":
                return self.pick("0.5", "0.2", "0.9", "1")
            case "parameter":
                return self.fill(OF_PARAMETER, x=self.pick(*parameters))
            case "derived":
                return self.pick(*derived)
            case "time" if self.dates and self.one_in(3):
                return f"t {self.pick('>=', '==', '<')} '{self.pick(*self.dates)}'"
            case "time":
                return self.fill(OF_TIME, step=lambda: self.whole(1, self.steps))
            case "data":
                return self.pick(*OF_DATA)
            case "covariate":
                return self.pick(*OF_COVARIATES)
            case "drift":
                return self.fill(OF_DRIFT, x=self.pick(*self.drifts))
            case "in_state":
                return f"0.3 + 0.6 * in_state({self.pick(*self.states)})"
            case "contacts" if not self.one_in(3):
                return self.fill(OF_SHARE, x=self.term("share"))
            case "contacts":
                return self.of_count(self.term("nearby"))
            case "count" if self.one_in(6):
                return self.pick(f"{self.term('count')} / max(N, 1)", self.of_count("N"))
        return self.of_count(self.term(self.pick("count", "count", *TOTALS)))

    def of_count(self, term):
        return self.fill(OF_COUNT, x=term, k=lambda: self.pick(1, 2, self.scale))

    def term(self, kind):
        condition = f", {self.pick(*CONDITIONS)}" if self.has_covariates and self.one_in(3) else ""
        return f"{kind}({self.pick(*self.states)}{condition})"

    def probability(self, kinds, most=0.9):
        low = self.pick(0.2, 0, 0.5) * most
        return f"{low:g} + {most - low:g} * {self.unit(kinds)}"

    def count(self, kinds, top, bounded=False):
        """A distribution of counts. If `bounded`, they are at most `top` or 2."""
        return self.fill(BOUNDED_COUNTS + UNBOUNDED_COUNTS * (not bounded), kinds, top=top)

    def continuous(self, kinds, top):
        """A distribution whose centre lies between 1 and `top`."""
        templates = WITHOUT_SPREAD if self.one_in(8) else CONTINUOUS
        centre = f"(1.0371 + {top - 1} * {self.unit(kinds)})"
        return self.fill(templates, kinds, m=centre, cut=lambda: self.pick(*CUTS) if top < 5 else ", upper=9.3")

    def fraction(self, kinds):
        return self.fill(FRACTIONS, kinds, cut=lambda: self.pick(*FRACTION_CUTS))
