"""Filling a page's template. Everything is escaped, and a page needs no other file and no network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
from matplotlib.axes import Axes

from headcount.report.style import PANEL_INCHES, data_uri, house_style, new_axes

MAX_PANELS, SHORT_PANEL = 24, 2.1


@dataclass(frozen=True)
class Picture:
    source: str
    description: str


@dataclass(frozen=True)
class Section:
    """Each row of its table begins with the row's heading."""

    title: str
    paragraphs: Sequence[str]
    pictures: Sequence[Picture] = ()
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


def picture(description: str, draw: Callable[..., Axes], *args: Any, height: float = PANEL_INCHES[1]) -> Picture:
    with house_style():
        return Picture(data_uri(draw(new_axes(height), *args)), description)


def render(template: str, **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("headcount.report"), autoescape=True, undefined=jinja2.StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    return environment.get_template(template).render(**content)
