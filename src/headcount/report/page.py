"""A report before it is drawn. Everything is escaped, and a page needs no other file and no network."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
from matplotlib.axes import Axes

from headcount.parallel.waiting import end_if_abandoned
from headcount.report.style import PANEL_INCHES, data_uri, house_style, new_axes

MAX_PANELS, SHORT_PANEL = 24, 2.1


@dataclass(frozen=True)
class Picture:
    """It is drawn only when asked for. The description is also its name in `plot`."""

    description: str
    draw: Callable[[Axes], Axes]
    height: float

    @property
    def source(self) -> str:
        end_if_abandoned()
        with house_style():
            return data_uri(self.draw(new_axes(self.height)))


@dataclass(frozen=True)
class Section:
    """Each row of its table begins with the row's heading. `terms` are pairs of a label and its text."""

    title: str
    paragraphs: Sequence[str]
    pictures: Sequence[Picture] = ()
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    items: Sequence[str] = ()
    terms: Sequence[Sequence[str]] = ()


@dataclass(frozen=True)
class Page:
    """`verdict` is a sentence in bold and what follows it. `summary` gives the footer."""

    title: str
    sections: Sequence[Section]
    answer: Sequence[str] = ()
    warnings: Sequence[str] = ()
    verdict: tuple[str, str] | None = None
    summary: Mapping[str, Any] | None = None

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("headcount.report"), autoescape=True, undefined=jinja2.StrictUndefined,
            trim_blocks=True, lstrip_blocks=True,
        )  # fmt: skip
        return environment.get_template("page.html").render(vars(self))


def picture(description: str, draw: Callable[..., Axes], *args: Any, height: float = PANEL_INCHES[1]) -> Picture:
    return Picture(description, lambda ax: draw(ax, *args), height)
