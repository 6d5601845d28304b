"""What a report says of recursive Bayes: the posterior after each stage."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from headcount.report.page import MAX_PANELS, SHORT_PANEL, Section, picture
from headcount.report.style import printable
from headcount.results.fit import Fit
from headcount.results.tree import variable_name

MOST_CURVES, CURVE_POINTS = 12, 120


def sections(fit: Fit) -> list[Section]:
    text = (
        "Each curve is the posterior given the data up to some time, from the palest to the darkest. A stage only "
        "chooses among the draws of the one before, so the table shows how many different ones are left."
    )
    names = list(fit.summary["parameters"])[:MAX_PANELS]
    pictures = [picture(f"{name} after each stage", sequence, fit, name, height=SHORT_PANEL) for name in names]
    rows = []
    for stage in fit.summary["stages"]:
        accepted = "" if stage["acceptance"] is None else f"{stage['acceptance']:.0%}"
        rows.append([str(stage["until"]), f"{stage['distinct']:,}", f"{stage['effective']:,.0f}", accepted])
    return [Section("Stage by stage", [text], pictures, ["Data up to", "Distinct draws", "Worth", "Accepted"], rows)]


def sequence(ax: Axes, fit: Fit, name: str) -> Axes:
    stages = fit.summary["stages"]
    draws = fit.draws["stages"][variable_name(name)].to_numpy().reshape(-1, len(stages)).T
    low, high = np.quantile(draws, [0.002, 0.998], axis=1)
    shown = np.unique(np.linspace(0, len(stages) - 1, MOST_CURVES).round().astype(int))
    for stage, shade in zip(shown[::-1], np.linspace(1, 0.35, len(shown)), strict=True):
        # A Gaussian kernel, as wide as the number of different draws calls for.
        width = draws[stage].std() * min(stages[stage]["effective"], draws.shape[1]) ** -0.2
        if width > 0:
            points = np.linspace(draws[stage].min(), draws[stage].max(), CURVE_POINTS)
            density = np.exp(-0.5 * ((points[:, None] - draws[stage]) / width) ** 2).mean(axis=1) / width
            label = f"data up to {stages[stage]['until']}" if stage in shown[[0, -1]] else None
            ax.plot(points, density, color=colormaps["Blues"](shade), zorder=2 + shade, label=label)
    if low.min() < high.max():
        ax.set_xlim(low.min(), high.max())
    ax.set(title=printable(f"{name}, stage by stage"), yticks=[], ylim=(0, None))
    ax.spines["left"].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best")
    return ax
