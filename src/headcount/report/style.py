"""What all figures share: colours, axes, bands, and the way into a page."""

from __future__ import annotations

import base64
import io
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from headcount.phrases import one_line

# From Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
BLUE, ORANGE, RED, GREY = COLOURS[0], COLOURS[1], COLOURS[-1], "#777777"
PANEL_INCHES = (4.8, 3.0)
_SETTINGS: Any = {
    "font.size": 9.5, "axes.spines.top": False, "axes.spines.right": False, "axes.titlelocation": "left",
    "axes.titlesize": 10.5, "axes.titleweight": "bold", "legend.frameon": False, "legend.fontsize": 8.5,
    "svg.fonttype": "none", "svg.hashsalt": "headcount", "font.family": "sans-serif",
    "text.parse_math": False, "text.usetex": False,  # users' text stays text
}  # fmt: skip
# The settings are global, and a report that a time limit abandoned may still be drawing.
_drawing = threading.RLock()


@contextmanager
def house_style() -> Iterator[None]:
    with _drawing, mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a page, the browser supplies the glyphs
        yield


def new_axes(height: float = PANEL_INCHES[1]) -> Axes:
    """Fixed margins, since a layout engine would draw every figure twice."""
    figure = Figure((PANEL_INCHES[0], height))
    return figure.add_axes((0.13, 0.48 / height, 0.84, 1 - 0.78 / height))


def band(
    ax: Axes,
    times: np.ndarray,
    figures: Mapping[str, Any],
    colour: str,
    label: str,
    ranges: Sequence[tuple[str, str]] = (("q2.5", "q97.5"), ("q25", "q75")),
) -> None:
    """The median, within the middle 95% and 50% or other ranges. A single time has bars, since a band has no width."""
    for (low, high), alpha in zip(ranges, (0.16, 0.28), strict=False):
        if len(times) == 1:
            ax.vlines(times, figures[low], figures[high], color=colour, alpha=alpha, linewidth=8)
        else:
            ax.fill_between(times, figures[low], figures[high], color=colour, alpha=alpha, linewidth=0)
    ax.plot(times, figures["q50"], color=colour, linewidth=1.6, label=label, marker="_" if len(times) == 1 else "")


def dots(ax: Axes, times: np.ndarray, values: np.ndarray) -> None:
    ax.plot(times, values, "o", color="black", markersize=3.2 if len(times) < 120 else 1.6, label="reported")


def finish_over_time(ax: Axes, times: np.ndarray, title: str, *, legend: bool = True) -> Axes:
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _short(value)))
    # Placed by hand, since Matplotlib would lay out every tick twice more to place them.
    ax.set_title(printable(title), y=1)
    if not ax.get_ylabel():
        ax.yaxis.set_label_coords(0, 0.5)
    if legend:
        ax.legend(ax.lines, [printable(str(line.get_label())) for line in ax.lines], loc="best")
    return ax


def _short(value: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= 10 * size or (suffix != "k" and abs(value) >= size):
            return f"{value / size:.4g}{suffix}"
    return f"{value:,.5g}"


def printable(text: str) -> str:
    """Short enough for a panel, and free of the control characters that SVG forbids."""
    text = one_line(text)
    return text if len(text) <= 52 else f"{text[:51]}\u2026"


def data_uri(ax: Axes) -> str:
    """The figure as an image that a page can hold. An SVG shown as an image can run and fetch nothing."""
    figure, buffer = ax.get_figure(root=True), io.BytesIO()
    assert figure is not None
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
