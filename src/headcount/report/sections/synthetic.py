"""What a report says of the synthetic likelihood."""

from __future__ import annotations

from headcount.report.approximations import failures_sections, summaries_section
from headcount.report.page import Section
from headcount.results.fit import Fit


def sections(fit: Fit) -> list[Section]:
    return [summaries_section(fit, "fresh runs from the posterior"), *failures_sections(fit)]
