"""What every command's result is: a summary, with one form for a terminal and one for a notebook."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any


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

    def __repr__(self) -> str:
        return with_warnings(self.to_text(), self.warnings)


def with_warnings(text: str, warnings: list[str]) -> str:
    return "\n".join([text, *(f"Warning: {warning}" for warning in warnings)])
