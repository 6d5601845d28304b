"""What a report says of capture histories: recaptures against those expected, survivors, and each one's fate."""

from __future__ import annotations

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.ticker import MaxNLocator

from headcount.model.agents.population import level_text
from headcount.model.kinds.histories import histories_of
from headcount.model.schema import as_list
from headcount.report import figures
from headcount.report.page import MAX_PANELS, Picture, Section, picture
from headcount.report.style import BLUE, COLOURS, band, dots, finish_over_time, printable
from headcount.results.fit import Fit
from headcount.results.hidden.m_array import POOR_FIT, bayesian_p_value
from headcount.results.summaries import describe
from headcount.results.tree import variable_name

TABLED_OCCASIONS, TABLED_INDIVIDUALS, SERIES_AT_ONCE = 15, 10, 4


def sections(fit: Fit) -> list[Section]:
    text = (
        "Dots are the marked individuals caught again on each occasion. The line and bands are the median and the "
        "middle 50% and 95% of what the fitted model gives when the study is repeated with the same first captures."
    )
    known = (
        "How many of the individuals marked so far were in each state, seen or not, with the same bands. Those lost "
        "on capture leave the study. These are not the size of the population, which has unmarked individuals too."
    )
    return [
        *_criteria(fit),
        *_by_occasion(fit),
        Section("The data against the fit", [text], [picture("Recaptures, seen and expected", recaptures, fit)]),
        *_next_captures(fit),
        Section("The marked individuals", [known], _state_pictures(fit)),
        *_fates(fit),
    ]


def _criteria(fit: Fit) -> list[Section]:
    summary = fit.summary
    if "aicc" not in summary:
        return []
    text = "Among models of the same histories, the one with the lowest AICc is expected to predict best."
    rows = [
        ["-2 log likelihood", f"{-2 * summary['loglik']:.4f}"],
        ["Estimable parameters", str(summary["estimable_parameters"])],
        ["Releases before the last occasion", f"{fit.model.data.sample_size:,}"],
        ["AICc", f"{summary['aicc']:.4f}"],
    ]
    return [Section("For comparing models", [text], [], ["", "Value"], rows)]


def _by_occasion(fit: Fit) -> list[Section]:
    names = [name for name, entry in fit.model.spec.parameters.items() if "t" in as_list(entry.by)]
    pictures = []
    for name in names:
        series = list(levels_over_time(fit, name).items())
        for first in range(0, len(series), SERIES_AT_ONCE):
            shown = dict(series[first : first + SERIES_AT_ONCE])
            more = f", from {series[first][0]}" * bool(first)
            pictures.append(picture(f"{name} on each occasion{more}", over_occasions, fit, name, shown))
    text = (
        "Each estimate with its 95% interval. A chance of surviving or moving stands at the end of its interval. "
        "Values that were fixed are left out."
    )
    return [Section("Occasion by occasion", [text], pictures[:MAX_PANELS])] if pictures else []


def levels_over_time(fit: Fit, name: str) -> dict[str, list[str]]:
    """For each group, the names of the parameter's values on the occasions after the first."""
    model, by = fit.model, as_list(fit.model.spec.parameters[name].by)
    steps = range(1, model.reports.last_step + 1)
    series: dict[str, list[str]] = {}
    levels = [map(level_text, steps if column == "t" else model.population.levels(column)) for column in by]
    for cell in product(*levels):
        label = ", ".join(f"{column} = {level}" for column, level in zip(by, cell, strict=True) if column != "t")
        series.setdefault(label, []).append(f"{name}[{','.join(cell)}]")
    return series


def over_occasions(ax: Axes, fit: Fit, name: str, series: dict[str, list[str]]) -> Axes:
    times = fit.draws["observed_data"]["time"].to_numpy()
    columns = ["estimate", "lower", "upper"] if fit.summary["method"] == "mle" else ["q50", "q2.5", "q97.5"]
    for number, (label, names) in enumerate(series.items()):
        middle, lower, upper = fit.table.reindex(index=names, columns=columns).to_numpy().T
        places = times[1:] + (times[1] - times[0]) * 0.12 * (number - (len(series) - 1) / 2)
        ax.vlines(places, lower, upper, color=COLOURS[number], linewidth=1.2)
        ax.plot(places, middle, "o", color=COLOURS[number], markersize=4, label=label)
    if any(series):  # the legend gets a strip of its own, since bars fill the rest
        low, high = ax.get_ylim()
        ax.set_ylim(low - (high - low) * 0.08 * (1 + len(series) // 2), high)
        ax.legend(ax.lines, list(map(printable, series)), loc="lower center", ncols=2)
    return _finish(ax, times, f"{name} on each occasion", legend=False)


def _finish(ax: Axes, times: np.ndarray, title: str, *, legend: bool = True) -> Axes:
    if times.dtype.kind != "M" and not (times % 1).any():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return finish_over_time(ax, times, title, legend=legend)


def recaptures(ax: Axes, fit: Fit) -> Axes:
    captures, name = histories_of(fit.model).captures, variable_name(fit.model.observations[0].name)
    caught, times = fit.draws["posterior_predictive"][name].to_numpy(), fit.draws["observed_data"]["time"].to_numpy()
    again = caught.reshape(-1, len(times)) - captures.by_step(captures.first)
    band(ax, times[1:], describe(again[:, 1:]), BLUE, "expected")
    dots(ax, times[1:], captures.recaptured[1:])
    ax.lines[-1].set_label("seen")
    return _finish(ax, times, "Recaptures")


def _next_captures(fit: Fit) -> list[Section]:
    """The m-array, and how often a repeated study strays as far from the expected one as the real study does."""
    if "recaptures" not in fit.draws:
        return []
    captures, observed = histories_of(fit.model).captures, fit.draws["recaptures"]["observed"].to_numpy()
    repeated = fit.draws["recaptures"]["replicated"].to_numpy().reshape(-1, *observed.shape)
    expected, share = repeated.mean(axis=0), bayesian_p_value(observed, repeated)
    text = (
        "The m-array counts those released on each occasion by when they were next caught. "
        f"{share:.0%} of the repeated studies lie as far from the expected array as the real one does, by the "
        f"Freeman-Tukey distance. A small share suggests a poor fit, and under {POOR_FIT:.0%} earns a warning. "
        "The check is lenient, since the same data gave the fit."
    )
    if captures.occasions > TABLED_OCCASIONS:
        return [Section("When each was next caught", [text])]
    steps = range(captures.occasions)
    labels = list(map(str, fit.model.clock.labels(np.array(steps))))
    rows = []
    for step in steps[:-1]:
        cells = [f"{observed[step, to]:,} ({expected[step, to]:,.1f})" if to > step else "" for to in steps[1:]]
        rows.append([labels[step], f"{captures.released[step]:,.0f}", *cells])
    paragraphs = [text, "Each cell is the number seen, with the number expected in brackets."]
    return [Section("When each was next caught", paragraphs, [], ["Time", "Released", *labels[1:]], rows)]


def _state_pictures(fit: Fit) -> list[Picture]:
    rows, seen = fit.states, [f"{fit.model.observations[0].name} ({kind})" for kind in ("expected", "observed")]
    names = [name for name in rows["name"].unique() if name not in seen]
    return figures.state_pictures(fit, names, rows["name"][rows["group"] != "all"].unique())


def _living_states(fit: Fit) -> list[str]:
    """The states that can be left, as all but death can; or every state, if none can."""
    left = {move.source for move in fit.model.transitions}
    return [state for state in fit.model.states if state in left] or list(fit.model.states)


def _chances(fit: Fit, state: str) -> np.ndarray:
    """[row, step], with NaN outside the study."""
    model, rows = fit.model, fit.agents[(fit.agents["name"] == state) & fit.agents["time"].notna()]
    times = model.clock.labels(model.reports.steps)
    table = rows.pivot(index="id", columns="time", values="mean")
    return table.reindex(index=model.population.ids, columns=times).to_numpy(float)


def fates(ax: Axes, fit: Fit, state: str) -> Axes:
    """Each individual's chance of being in a state, with the first marked on top."""
    captures, times = histories_of(fit.model).captures, fit.draws["observed_data"]["time"].to_numpy()
    order, total = np.lexsort((-captures.last, captures.first)), captures.counts.sum()
    places = (np.arange(min(total, figures.MAX_AGENTS_DRAWN)) + 0.5) * total / min(total, figures.MAX_AGENTS_DRAWN)
    rows = order[np.searchsorted(np.cumsum(captures.counts[order]), places)]
    first, second, last = date2num(times[[0, 1, -1]]) if times.dtype.kind == "M" else times[[0, 1, -1]]
    extent = (first - (second - first) / 2, last + (second - first) / 2, total, 0)
    figures.heat_map(ax, _chances(fit, state)[rows], extent=extent, vmax=1)
    ax.set(ylabel=f"{total:,} individuals, by first capture", yticks=[])
    return _finish(ax, times, f"Each individual's chance of being {state}", legend=False)


def _fates(fit: Fit) -> list[Section]:
    model, captures, states = fit.model, histories_of(fit.model).captures, _living_states(fit)[: MAX_PANELS // 2]
    pictures = [picture(f"Each individual's chance of being {state}", fates, fit, state) for state in states]
    derived = list(model.derived_by("agent"))[: MAX_PANELS // 2]
    pictures += [picture(f"{name} for each individual", figures.across_agents, fit, name) for name in derived]
    at_the_end = np.column_stack([_chances(fit, state)[:, -1] for state in states])
    missed = np.flatnonzero(captures.last < captures.end)
    missed = missed[np.argsort(-at_the_end[missed].sum(axis=1), kind="stable")]
    rows = [
        [model.population.ids[row], captures.spell(row)[-60:], *(f"{chance:.3f}" for chance in at_the_end[row])]
        for row in missed[:TABLED_INDIVIDUALS]
    ]
    text = (
        "An individual that was not seen may have died, or only been missed. The table lists those not seen on the "
        f"last occasion that are likeliest to have been {' or '.join(states)} then; agents.csv has everyone."
    )
    return [Section("Individuals", [text], pictures, ["Individual", "History", *states], rows)]
