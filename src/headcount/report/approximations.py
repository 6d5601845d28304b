"""The parts of a report that the methods which work from simulation alone share."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from headcount.report.page import Section, picture
from headcount.report.style import BLUE, printable
from headcount.results.fit import Fit

MOST_SUMMARIES, SUMMARIES_PER_PANEL = 48, 12


def summaries_section(fit: Fit, whose: str) -> Section:
    group = fit.draws["summaries"]
    names, observed, simulated = (group[name].to_numpy() for name in ("summary", "observed", "simulated"))
    text = (
        f"Runs were compared with the data through these {len(names)} numbers. Each bar is the middle 50% and 95% of "
        f"{whose}, in units of their own spread, and the dot is the data. A dot far outside its bar is something that "
        "the model cannot reproduce."
    )
    shown, pictures = np.arange(len(names))[:MOST_SUMMARIES], []
    for own in np.array_split(shown, -(-len(shown) // SUMMARIES_PER_PANEL)):
        title = f"Summaries {own[0] + 1} to {own[-1] + 1} of the data and the runs"
        pictures.append(picture(title, _bars, names[own], observed[own], simulated[:, own]))
    return Section("What was compared", [text], pictures)


def _bars(ax: Axes, names: np.ndarray, observed: np.ndarray, simulated: np.ndarray) -> Axes:
    centre, spread = np.median(simulated, axis=0), simulated.std(axis=0)
    spread, rows = np.where(spread > 0, spread, 1.0), np.arange(len(names))
    ends = (np.quantile(simulated, [0.025, 0.975, 0.25, 0.75], axis=0) - centre) / spread
    ax.hlines(rows, ends[0], ends[1], color=BLUE, alpha=0.25, linewidth=6)
    ax.hlines(rows, ends[2], ends[3], color=BLUE, alpha=0.5, linewidth=6)
    ax.plot((observed - centre) / spread, rows, "o", color="black", markersize=4)
    ax.set_yticks(rows, [printable(str(name))[:38] for name in names], fontsize=7.5)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="sds from the runs' median")
    ax.set_position((0.47, 0.16, 0.5, 0.8))
    return ax


def failures_sections(fit: Fit) -> list[Section]:
    failures, rows = fit.summary["failures"], []
    for item in failures["examples"]:
        values = [f"{name} = {value:.4g}" for name, value in item["parameters"].items() if value is not None]
        rows.append([", ".join(values), str(item["seed"]), item["problem"]])
    text = f"{failures['count']:,} of {failures['runs']:,} runs failed, and were given no weight. The first:"
    return [Section("Failed simulations", [text], [], ["Parameters", "Seed", "Problem"], rows)] if rows else []
