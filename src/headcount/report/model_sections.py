"""What every report says of the model itself: its states, how its data were read, and its methods in prose."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from headcount.model import Model
from headcount.model.fittable import Fittable
from headcount.model.totals import RUNNING_TOTALS
from headcount.model.wording import parameter_rows, rule_rows
from headcount.phrases import listed
from headcount.report.diagram import MOST_STATES, diagram, diagram_height
from headcount.report.page import Section, picture
from headcount.workflows.check import describe_model

# Of the lines that describe a model, those that are about what was read.
_READ = ("Agents", "Individuals", "Contacts", "Time", "Data")
_TERMS = {
    "count(": "count(X) is the number in state X",
    "share(": "share(X) is the fraction of an individual's contacts who are in X",
    "nearby(": "nearby(X) is the number of an individual's contacts who are in X",
    **{f"{name}(": f"{name}(X) is {total.meaning}" for name, total in RUNNING_TOTALS.items()},
    "in_state(": "in_state(X) is 1 for an individual in X, and otherwise 0",
    "expit(": "expit is the inverse of the logit",
    "lognormal(": "lognormal takes the mean and standard deviation of the logarithm",
    "gamma(": "gamma takes a shape and a rate",
    "negative_binomial(": "negative_binomial takes a mean and a size",
}


def states_sections(model: Fittable) -> list[Section]:
    """None for a user's own simulator, whose states are not known."""
    if not isinstance(model, Model):
        return []
    text = "Each individual is in one state at a time, and moves along the arrows."
    text += " A dashed arrow makes new individuals." * bool(model.offspring)
    drawn = picture("Diagram of the states", diagram, model, height=diagram_height(model))
    return [Section("The states", [text], [drawn] * (len(model.states) <= MOST_STATES), terms=rule_rows(model))]


def closing_sections(model: Fittable, summary: Mapping[str, Any]) -> list[Section]:
    lines = describe_model(model).lines()
    notes, read = summary["notes"], [line for line in lines if line[0] in _READ]
    corrected = "These were assumed or corrected:" if notes else "Nothing had to be corrected."
    if isinstance(model, Model):
        paragraphs, terms = _prose(model), parameter_rows(model)
    else:
        paragraphs, terms = [], [list(line) for line in lines if line not in read]
    paragraphs += [_computation(summary), *["The priors and fixed values were these."] * isinstance(model, Model)]
    return [
        Section("How the data were read", [corrected], items=notes, terms=read),
        Section("Methods", paragraphs if terms else paragraphs[:-1], terms=terms),
    ]


def _prose(model: Model) -> list[str]:
    spec = model.spec
    rules = "; ".join(" ".join(row) for row in rule_rows(model))
    moves = [
        "In each step, individuals acted independently given the previous step's states, and moved at most once.",
        f"The transitions were: {rules}." * bool(rules),
    ]
    for name, rule in spec.drifting.items():
        moves.append(f"The quantity {name} started at {rule.initial}, and in each step became {rule.next}.")
    observed = "; ".join(f"{name} ~ {source}" for name, source in spec.observations.items())
    derived = "; ".join(f"{name} = {source}" for name, source in spec.derived.items())
    seen = [f"Given the states, the data were independent, with {observed}.", f"We defined {derived}." * bool(derived)]
    written = " ".join([*moves, *seen, *(row[1] for row in parameter_rows(model))])
    meanings = [meaning for term, meaning in _TERMS.items() if term in written]
    seen.append(f"Here {'; '.join(meanings)}." * bool(meanings))
    return [" ".join(filter(None, part)) for part in (describe_model(model).setting(), moves, seen)]


def _computation(summary: Mapping[str, Any]) -> str:
    versions = dict(summary["versions"])
    software = f"Headcount {versions.pop('headcount')} ({listed(f'{name} {v}' for name, v in versions.items())})"
    if summary["method"] == "track":
        settings = next(iter(summary.get("runs", {}).values()), summary)
        how = [
            f"The states were followed by a bootstrap particle filter with {settings['particles']:,} particles and "
            f"{settings['resampling']} resampling, and smoothed over {settings['lag']} steps."
        ]
    else:
        how = [*summary["explanation"], "" if summary["converged"] else "The run did not converge."]
    ran = f"The analysis used {software}, with the method {summary['method']} and the seed {summary['seed']}."
    return " ".join(filter(None, [ran, *how]))
