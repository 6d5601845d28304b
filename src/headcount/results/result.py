"""What every command's result is: a summary, with one form for a terminal and one for a notebook."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from headcount.results.storage.folders import SUMMARY
from headcount.results.storage.summary import write_summary
from headcount.tables import write_csv


class Result(ABC):
    """Shown in Python, it comes with its warnings. The command sends those to standard error."""

    summary: dict[str, Any]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return self.summary

    @abstractmethod
    def to_text(self) -> str:
        """What the command prints."""

    @abstractmethod
    def _repr_html_(self) -> str: ...

    def _html(self, title: str, tables: Mapping[str, pd.DataFrame], *, index: bool = True) -> str:
        """The warnings come before any figure. All text is escaped."""
        parts = [f"<p><strong>{escape(title)}</strong></p>"]
        parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in self.warnings]
        for heading, table in tables.items():
            shown = table.to_html(index=index, float_format="{:.4g}".format, border=0, max_rows=60, escape=True)
            parts.append(f"<p>{escape(heading)}</p>{shown}")
        return "".join(parts)

    def _write(self, folder: Path, tables: Mapping[str, pd.DataFrame | None], summary: str = SUMMARY) -> None:
        """Its summary, and those of these tables that it has."""
        write_summary(self.to_dict(), folder, summary)
        for name, table in tables.items():
            if table is not None:
                write_csv(table, folder / name)

    def __repr__(self) -> str:
        return with_warnings(self.to_text(), self.warnings)


def with_warnings(text: str, warnings: list[str]) -> str:
    return "\n".join([text, *(f"Warning: {warning}" for warning in warnings)])
