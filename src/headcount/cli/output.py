"""Results to standard output, and everything else to standard error."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

from headcount.report.terminal import visible


def say(text: str, stream: TextIO | None = None) -> None:
    print(visible(text), file=stream or sys.stdout)


def tell(label: str, messages: Iterable[str]) -> None:
    for message in messages:
        say(f"{label}: {message}", sys.stderr)


def say_json(result: Mapping[str, Any]) -> None:
    from headcount.results.summaries import plain

    print(json.dumps(plain(result), indent=2, allow_nan=False))


def posterior_table(summary: Mapping[str, Any]) -> str:
    from headcount.report.numbers import figure_cells, table_columns

    quantities, columns = summary["parameters"] | summary["derived"], table_columns(summary)
    rows = [["", *columns], *([name, *figure_cells(figures, columns)] for name, figures in quantities.items())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))]
        )
        for row in rows
    )


def loglik_lines(result: Any) -> str:
    error = f" +/- {result.standard_error:.2g}" if math.isfinite(result.standard_error) else ""
    lines = [
        f"log likelihood  {result.loglik:.3f}{error}",
        f"variance        {result.variance:.3g}",
        f"runs            {len(result.estimates):,}, of which {result.collapsed:,} collapsed",
        f"filter          {result.filter}, {result.particles:,} particles",
        f"seconds a run   {result.seconds_per_run:.3g}",
        f"seed            {result.seed}",
    ]
    return "\n".join(lines)
