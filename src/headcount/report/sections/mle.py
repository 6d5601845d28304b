"""The shape of the likelihood about its maximum."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from headcount.inference.mle.profiles import Z_95
from headcount.report.page import MAX_PANELS, SHORT_PANEL, Section, picture
from headcount.report.style import BLUE, GREY, RED, printable
from headcount.results.fit import Fit

DEPTH = 12.0


def sections(fit: Fit) -> list[Section]:
    found = []
    if "profiles" in fit.draws:
        names = list(dict.fromkeys(fit.draws["profiles"]["name"].to_numpy().tolist()))[:MAX_PANELS]
        text = (
            "Each dot is the best fit that can be had with that value. The 95% interval is where the log likelihood "
            "stays above the dashed line."
        )
        pictures = [
            picture(f"The profile likelihood of {name}", profile, fit, name, height=SHORT_PANEL) for name in names
        ]
        found.append(Section("Profiles", [text], pictures))
    if "surfaces" in fit.draws:
        text = (
            "The log likelihood, less its maximum, over two parameters with the rest held at their estimates. The "
            "cross is the maximum. A long ridge means that the two are known mainly in combination."
        )
        pairs = enumerate(fit.draws["surfaces"]["name"].to_numpy().tolist())
        pictures = [picture(f"The likelihood over {one} and {other}", surface, fit, at) for at, (one, other) in pairs]
        found.append(Section("Likelihood surfaces", [text], pictures))
    return found


def profile(ax: Axes, fit: Fit, name: str) -> Axes:
    points = fit.draws["profiles"].to_dataset().to_dataframe()
    points = points[(points["name"] == name) & (points["loglik"] > fit.summary["loglik"] - DEPTH)].sort_values("value")
    ax.axhline(-(Z_95**2) / 2, color=GREY, linestyle="--", linewidth=0.9)
    ax.plot(points["value"], points["loglik"] - fit.summary["loglik"], "o-", color=BLUE, markersize=3.5)
    ax.set(title=printable(name), ylabel="log likelihood")
    return ax


def surface(ax: Axes, fit: Fit, number: int) -> Axes:
    grid = fit.draws["surfaces"].isel(surface=number)
    names, axes = grid["name"].to_numpy().tolist(), grid["value"].to_numpy()
    heights = np.clip(grid["loglik"].to_numpy() - fit.summary["loglik"], -DEPTH - 1, 0)
    filled = ax.contourf(*axes, heights.T, np.arange(-DEPTH, 0.1, 2), cmap="cividis", extend="min")
    ax.figure.colorbar(filled, ax=ax, fraction=0.11, pad=0.03)
    ax.plot(*(fit.summary["parameters"][name]["estimate"] for name in names), "+", color=RED, markersize=10)
    ax.set(xlabel=printable(names[0]), ylabel=printable(names[1]), title="Log likelihood")
    return ax
