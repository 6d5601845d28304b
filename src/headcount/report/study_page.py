"""report.html for a study, and its figures."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from headcount.report.page import MAX_PANELS, SHORT_PANEL, Page, Picture, Section, picture
from headcount.report.style import BLUE, GREY, RED, printable
from headcount.results.study import Study

RANK_BINS, MOST_BARS = 10, 60
_HEADINGS = {
    "name": "", "truth": "Truth", "bias": "Bias", "bias_se": "Its error", "rmse": "RMS error", "sd": "Posterior SD",
    "coverage_90": "90% covers", "coverage_95": "95% covers", "rank_p": "Ranks' p", "converged": "Converged",
}  # fmt: skip
_HOW_TO_READ = (
    "Data were simulated from known values and then fitted.",
    "Bias is the estimate less the truth, on average. Covers is how often an interval held the truth. Where all the "
    "true values came from the prior, 90% intervals should cover about 90% of the time and the ranks should be "
    "uniform: a small p says they are not.",
)


def study_page(study: Study) -> Page:
    shown, sections = study.shown, []
    settings = list(dict.fromkeys(shown["setting"]))
    for setting in settings:
        rows = shown[shown["setting"] == setting].drop(columns="setting")
        fits = study.table.loc[rows.index, "fits"].max()
        text = f"{fits:,} data sets, fitted by {study.summary['settings'][setting]}."
        pictures = _pictures(study, setting)[: 2 * MAX_PANELS // len(settings)]
        headings, title = [_HEADINGS[name] for name in rows], "Recovery" if setting == "all" else setting
        sections.append(Section(title, [text], pictures, headings, rows.to_numpy().tolist()))
    return Page(study.summary["title"], sections, (), study.warnings, _HOW_TO_READ, study.summary)


def _pictures(study: Study, setting: str) -> list[Picture]:
    table = study.table[study.table["setting"] == setting].dropna(subset="bias")
    within = "" if setting == "all" else f", {setting}"
    pictures = [picture(f"The estimates of {name}{within}", recovery, study, name, setting) for name in table["name"]]
    return pictures + [
        picture(f"The ranks of the true {name}{within}", ranks, study, name, setting, height=SHORT_PANEL)
        for name in table.dropna(subset="rank_p")["name"]
    ]


def recovery(ax: Axes, study: Study, name: str, setting: str = "all") -> Axes:
    """Each fit's estimate and 95% interval, against the truth. Those that miss it are red."""
    fits = study.replicates.query("setting == @setting and name == @name")[:MOST_BARS]
    constant = fits["truth"].nunique() == 1
    across = fits["replicate"] + 1 if constant else fits["truth"]
    colours = np.where((fits["q2.5"] > fits["truth"]) | (fits["q97.5"] < fits["truth"]), RED, BLUE).tolist()
    ax.vlines(across, fits["q2.5"], fits["q97.5"], colours, linewidth=1, alpha=0.6)
    ax.scatter(across, fits["estimate"], 12, colours)
    ax.axline((across.iloc[0], fits["truth"].iloc[0]), slope=0 if constant else 1, color=GREY, linestyle="--")
    ax.set(title=printable(name), xlabel="data set" if constant else "true value", ylabel="estimate")
    return ax


def ranks(ax: Axes, study: Study, name: str, setting: str = "all") -> Axes:
    """Where the truth fell among the draws. A calibrated method's bars mostly end in the grey band."""
    found = study.replicates.query("setting == @setting and name == @name")["rank"].dropna()
    ax.axhspan(*stats.binom.ppf([0.025, 0.975], len(found), 1 / RANK_BINS), color=GREY, alpha=0.25, linewidth=0)
    ax.hist(found, RANK_BINS, range=(0, 1), color=BLUE, alpha=0.8, rwidth=0.9)
    ax.set(title=f"Ranks of the true {printable(name)}", xlabel="share of draws below the truth", ylabel="data sets")
    return ax
