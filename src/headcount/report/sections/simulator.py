"""What a report says of a user's own simulator: the fit, and the other series that it returns."""

from __future__ import annotations

from headcount.report import figures
from headcount.report.approximations import failures_sections
from headcount.report.page import MAX_PANELS, Section, picture
from headcount.results.fit import Fit
from headcount.results.tree import variable_name


def sections(fit: Fit) -> list[Section]:
    predicted = fit.draws["predictions"].data_vars if "predictions" in fit.draws else {}
    observed = [item.name for item in fit.model.observations if variable_name(item.name) in predicted][:MAX_PANELS]
    runs = {
        "abc": "the runs that were accepted", "synthetic": "fresh runs from the posterior",
        "emulator": "fresh runs from the posterior",
    }.get(fit.summary["method"], "the particle filter's paths")  # fmt: skip
    bands = f"The line and bands are the median and the middle 50% and 95% of {runs}."
    others = [name for name in fit.states["name"].unique() if name not in observed]
    against = [picture(f"Reported and fitted {name}", figures.predictive, fit, name) for name in observed]
    found = [
        Section("The data against the fit", [f"Dots are the reports. {bands}"], against),
        Section("The simulator's series", [bands], figures.state_pictures(fit, others, ())),
    ]
    own_failures = [] if "approximation" in fit.summary else failures_sections(fit)
    return [section for section in found if section.pictures] + own_failures
