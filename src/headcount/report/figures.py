"""The figures of a fit. Each draws on the axes that it is given, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.ticker import MaxNLocator

from headcount.report.page import MAX_PANELS, Picture, picture
from headcount.report.style import BLUE, COLOURS, GREY, ORANGE, band, dots, finish_over_time, printable
from headcount.results.fit import Fit
from headcount.results.summaries import describe
from headcount.results.tree import variable_name

HISTOGRAM_BINS, TRACE_POINTS, MAX_AGENTS_DRAWN = 40, 300, 400


def _pooled(fit: Fit, group: str, name: str) -> np.ndarray:
    draws = fit.draws[group][variable_name(name)].to_numpy()
    return draws.reshape(-1, *draws.shape[2:])


def _times(fit: Fit) -> np.ndarray:
    return fit.draws["hidden_states"]["time"].to_numpy()


def with_reports(ax: Axes, fit: Fit, name: str, times: np.ndarray, draws: np.ndarray, colour: str, label: str) -> None:
    """Bands of `draws[draw, time]` under an observation's reports."""
    observed = fit.draws["observed_data"][variable_name(name)]
    band(ax, times, describe(draws), colour, label)
    dots(ax, observed["time"].to_numpy(), observed.to_numpy())


def predictive(ax: Axes, fit: Fit, observation: str) -> Axes:
    """The reports against those that the fitted model would give."""
    times, first = _times(fit), fit.model.reports.intervals.get(observation) or 0
    # Before one whole interval has passed, `entered` covers only part of one.
    shown, draws = slice(min(first, int(fit.model.reports.steps[0])), None), _pooled(fit, "predictions", observation)
    with_reports(ax, fit, observation, times[shown], draws[:, shown], BLUE, "fitted")
    return finish_over_time(ax, times, observation)


def reported_against_actual(ax: Axes, fit: Fit, observation: str) -> Axes:
    """The reports against the hidden number of which they are a report."""
    with_reports(ax, fit, observation, _times(fit), _pooled(fit, "hidden_actual", observation), ORANGE, "actual")
    return finish_over_time(ax, _times(fit), f"{observation}: reported against actual")


def state_pictures(fit: Fit, names: Sequence[str], by_group: Sequence[str]) -> list[Picture]:
    """These series of states.csv in all, and then those in each group, a few groups to a picture."""
    groups = [group for group in fit.states["group"].unique() if group != "all"]
    panels = [(f"{name} over time", name, ["all"]) for name in names]
    for first in range(0, len(groups), len(COLOURS)):
        shown, part = groups[first : first + len(COLOURS)], f", from group {first + 1}" * bool(first)
        panels += [(f"{name} over time by group{part}", name, shown) for name in by_group]
    return [picture(title, over_time, fit, name, shown) for title, name, shown in panels[:MAX_PANELS]]


def over_time(ax: Axes, fit: Fit, name: str, groups: list[str]) -> Axes:
    """A state or a derived quantity, in each of these groups."""
    times, rows = _times(fit), fit.states[fit.states["name"] == name]
    for number, group in enumerate(groups):
        band(ax, times, rows[rows["group"] == group], COLOURS[number % len(COLOURS)], group)
    return finish_over_time(ax, times, name if groups == ["all"] else f"{name}, by group", legend=groups != ["all"])


def heat_map(ax: Axes, chances: np.ndarray, **placing: Any) -> None:
    image = ax.imshow(chances, cmap="cividis", vmin=0, aspect="auto", interpolation="nearest", **placing)
    ax.figure.colorbar(image, ax=ax, fraction=0.11, pad=0.03)


def risk_over_time(ax: Axes, fit: Fit, state: str) -> Axes:
    """Each agent's probability of being in a state, with those most often in it on top."""
    rows = fit.agents[(fit.agents["name"] == state) & fit.agents["time"].notna()]
    risks = rows["mean"].to_numpy().reshape(len(fit.model.population.ids), -1)
    risks = risks[np.argsort(risks.mean(axis=1))][:: -(-len(risks) // MAX_AGENTS_DRAWN)]
    times = _times(fit)
    first, last = date2num(times[[0, -1]]) if times.dtype.kind == "M" else times[[0, -1]]
    extent = (first, last if last > first else first + 1, 0, len(fit.model.population.ids))
    heat_map(ax, risks, extent=extent, origin="lower")
    ax.set_ylabel("agents, by risk")
    return finish_over_time(ax, times, f"Each agent's probability of {state}", legend=False)


def across_agents(ax: Axes, fit: Fit, name: str) -> Axes:
    """A quantity of each agent, in rising order, with its 95% interval where it is not itself a probability."""
    rows = fit.agents[(fit.agents["name"] == name) & fit.agents["time"].isna()]
    derived = name in fit.model.derived
    rows = rows.sort_values("q50" if derived else "mean")
    rank = np.arange(1, len(rows) + 1)[:: -(-len(rows) // MAX_AGENTS_DRAWN)]
    rows = rows.iloc[rank - 1]
    if derived:
        ax.vlines(rank, rows["q2.5"], rows["q97.5"], color=BLUE, alpha=0.35)
    ax.plot(rank, rows["q50" if derived else "mean"], "o", color=BLUE, markersize=3)
    ax.set(title=printable(name if derived else f"Probability of {name}"), xlabel="agents, in rising order")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def prior_against_posterior(ax: Axes, fit: Fit, name: str) -> Axes:
    prior, posterior = _pooled(fit, "prior", name), _pooled(fit, "posterior", name)
    prior, posterior = prior[np.isfinite(prior)], posterior[np.isfinite(posterior)]
    ax.set_title(printable(name))
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    if not len(prior) or not len(posterior) or np.ptp(posterior) == 0:
        return ax
    # Show the prior as far as it leaves the posterior readable.
    low, high = np.quantile(posterior, [0.001, 0.999])
    wide = np.clip(np.quantile(prior, [0.01, 0.99]), 2 * low - high, 2 * high - low)
    span = min(low, wide[0]), max(high, wide[1])
    for draws, label, colour, alpha in ((prior, "prior", GREY, 0.35), (posterior, "posterior", BLUE, 0.6)):
        counts, edges = np.histogram(draws, HISTOGRAM_BINS, span)
        ax.stairs(counts / len(draws), edges, fill=True, label=label, color=colour, alpha=alpha)
    ax.legend(loc="best")
    return ax


def chains(ax: Axes, fit: Fit, name: str) -> Axes:
    draws = fit.draws["posterior"][variable_name(name)].to_numpy()
    shown = np.arange(0, draws.shape[1], -(-draws.shape[1] // TRACE_POINTS))
    for number, chain in enumerate(draws[: len(COLOURS)]):
        ax.plot(shown, chain[shown], color=COLOURS[number], linewidth=0.6, alpha=0.8)
    ax.set(title=printable(name), xlabel="draw")
    return ax
