"""What a report says of ABC: the summaries, and what the tolerance costs."""

from __future__ import annotations

from headcount.report.approximations import failures_sections, summaries_section
from headcount.report.page import Section
from headcount.results.fit import Fit


def sections(fit: Fit) -> list[Section]:
    text = (
        "A run was accepted if it came near the data, and not only if it matched them. That widens each interval by "
        "about this much, judged by how far the accepted runs' parameters still follow their summaries. A larger "
        "budget lowers it. It leaves out what the summaries themselves lose."
    )
    rows = [[name, f"{factor - 1:.0%}"] for name, factor in fit.summary["sampler"]["widening"].items()]
    tolerance = Section("The cost of the tolerance", [text], [], ["", "Wider by"], rows)
    return [summaries_section(fit, "the accepted runs"), tolerance, *failures_sections(fit)]
