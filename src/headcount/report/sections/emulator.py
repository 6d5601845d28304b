"""What a report says of an emulator: its design, its errors on held-out runs, and the latent curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from headcount.report.approximations import failures_sections
from headcount.report.figures import with_reports
from headcount.report.page import MAX_PANELS, Section, picture
from headcount.report.style import BLUE, GREY, ORANGE, RED, finish_over_time, printable
from headcount.results.fit import Fit
from headcount.results.tree import variable_name

MOST_DOTS, MOST_PAIRS = 600, 6
COLUMNS = ["", "Runs", "Error", "Against the runs' spread", "Inside the 95% interval"]


def sections(fit: Fit) -> list[Section]:
    figures, inputs = fit.summary["sampler"]["held_out"], fit.draws["design"]["input"].to_numpy().tolist()
    names, pairs = list(figures)[:MAX_PANELS], [inputs[at : at + 2] for at in range(0, len(inputs), 2)]
    pairs = [pair if len(pair) == 2 else inputs[-2:] for pair in pairs[:MOST_PAIRS]]
    design = "Grey dots are the simulator's runs, and blue ones are draws from the posterior. A red cross failed."
    held_out = (
        "The emulator was fitted again without a fifth of the runs, and asked to predict them. The error is the root "
        "mean square, and includes the simulator's own chance. An orange dot fell outside the 95% interval. Coverage "
        "well above 95% near the posterior means that the posterior is wider than it need be."
    )
    rows = []
    for name in names:
        rows += [_row(name, figures[name]), _row(f"{name}, near the posterior", figures[name]["near"])]
    errors = [picture(f"Held-out runs of {name} against the emulator", against, fit, name) for name in names]
    designs = [picture(f"The design in {' and '.join(pair)}", runs, fit, pair) for pair in pairs]
    found = [
        Section("The design", [design], designs),
        Section("The emulator on held-out runs", [held_out], errors, COLUMNS, rows),
    ]
    if "latent" in fit.draws:
        text = (
            "The curve behind the reports, given the data, under the emulator. The bands further up come from fresh "
            "runs of the simulator, which know the parameters but not the data."
        )
        curves = [picture(f"Latent {name}", latent, fit, name) for name in names]
        found.append(Section("The latent curve", [text], curves))
    return [*found, *failures_sections(fit)]


def _row(label: str, own: dict[str, Any]) -> list[str]:
    relative = f"{own['relative_error']:.0%}" if (own["relative_error"] or 0) > 0 else "-"
    return [label, f"{own['runs']:,}", f"{own['rmse']:.3g}", relative, f"{own['coverage']:.0%}"]


def runs(ax: Axes, fit: Fit, names: list[str]) -> Axes:
    """With one parameter, the other axis only spreads the dots."""
    design, rng = fit.draws["design"].to_dataset().sel(input=names), np.random.default_rng(0)
    logged, failed = design["logged"].to_numpy(), design["outputs"].isnull().any("report").to_numpy()
    points = design["coordinates"].to_numpy().copy()
    points[:, logged] = np.exp(points[:, logged])
    draws = np.column_stack([fit.draws["posterior"][variable_name(name)].to_numpy().ravel() for name in names])
    for shown, marker, colour in ((points[~failed], ".", GREY), (draws, ".", BLUE), (points[failed], "x", RED)):
        shown = shown[:: -(-len(shown) // MOST_DOTS) or 1]
        heights = shown[:, 1] if len(names) > 1 else rng.random(len(shown))
        ax.plot(shown[:, 0], heights, marker, color=colour, markersize=3, alpha=0.6)
    ax.set(xlabel=printable(names[0]), xscale="log" if logged[0] else "linear", title="Runs and posterior")
    ax.set(ylabel=printable(names[1]), yscale="log" if logged[1] else "linear") if names[1:] else ax.set(yticks=[])
    return ax


def against(ax: Axes, fit: Fit, name: str) -> Axes:
    held = fit.draws["held_out"]
    own = held["series"].to_numpy() == name
    actual, predicted, covered = (held[part].to_numpy()[:, own].ravel() for part in ("actual", "predicted", "covered"))
    shown = np.random.default_rng(0).permutation(len(actual))[:MOST_DOTS]
    for inside, colour in ((True, BLUE), (False, ORANGE)):
        rows = shown[covered[shown] == inside]
        ax.plot(predicted[rows], actual[rows], ".", color=colour, markersize=3, alpha=0.7)
    ax.axline((actual.mean(), actual.mean()), slope=1, color=GREY, linewidth=0.8)
    ax.set(title=printable(name), xlabel="emulated", ylabel="simulated")
    return ax


def latent(ax: Axes, fit: Fit, name: str) -> Axes:
    group = fit.draws["latent"]
    own = group["series"].to_numpy() == name
    times, curves = group["time"].to_numpy()[own], group["curve"].to_numpy()[..., own]
    with_reports(ax, fit, name, times, curves.reshape(-1, len(times)), ORANGE, "latent curve")
    return finish_over_time(ax, times, name)
