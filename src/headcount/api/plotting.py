"""A report's figures, one at a time."""

from __future__ import annotations

import os
import re
from typing import Any

from matplotlib.axes import Axes

from headcount.errors import InputError
from headcount.phrases import suggest
from headcount.report.pages import page_of
from headcount.report.style import PANEL_INCHES, house_style
from headcount.results.loading import load


def figures(result: Any) -> list[str]:
    """The names of the figures of a model, or those in a result's report."""
    return list(_pictures(result))


def plot(result: Any, figure: str, *, ax: Axes | None = None) -> Axes:
    """Draw one of `figures(result)` on `ax`, or on a new pyplot figure. Some words of its name will do."""

    pictures = _pictures(result)
    chosen = pictures[_name_meant(str(figure), list(pictures))]
    with house_style():
        if ax is None:
            from matplotlib import pyplot

            size = 1.3 * PANEL_INCHES[0], 1.3 * chosen.height
            ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
        return chosen.draw(ax)


def _pictures(result: Any) -> dict[str, Any]:

    page = page_of(load(result) if isinstance(result, str | os.PathLike) else result)
    return {item.description: item for section in page.sections for item in section.pictures}


def _name_meant(asked: str, names: list[str]) -> str:
    """The shortest that has every word asked for. Case counts first, since r and R may both be there."""
    for spelling in (str, str.casefold):
        words = set(re.findall(r"\w+", spelling(asked)))
        matches = [name for name in names if words and words <= set(re.findall(r"\w+", spelling(name)))]
        if matches:
            return asked if asked in matches else min(matches, key=len)
    raise InputError(f"there is no figure called {asked!r}. {suggest(asked, names)} hc.figures lists them all.")
