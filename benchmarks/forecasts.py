"""How often forecast intervals hold what came, on simulated outbreaks; and what a forecast costs.

python benchmarks/forecasts.py [coverage] [timing]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import describe_machine, interleaved, row

import headcount as hc
from headcount.results.forecasting.scores import HUB_LEVELS, naive_runs, quantiles, weighted_interval_score

FITS, TRACKS, KNOWN, AHEAD = 100, 300, 14, 14


def outbreak(**keys):
    """SEIR, with daily reports of new cases."""
    return hc.Model(
        states=["S", "E", "I", "R"],
        population={"size": 20_000},
        time={"start": 0},
        initial={"E": {"count": 30}, "I": {"count": 30}},
        transitions={
            "S -> E": {"rate": "R / 4 * share(I)"},
            "E -> I": {"probability": 0.4},
            "I -> R": {"probability": 0.25},
        },
        data={"file": {"day": range(1, KNOWN + 1), "cases": [1] * KNOWN}, "time": "day"},
        observations={"cases": "negative_binomial(reported * entered(I) + 0.1, 30)"},
        **keys,
    )


def measure(label, model, outbreaks, start):
    """Each outbreak draws its truth from the prior. Errors treat an outbreak, and not a report, as one trial."""
    found = []
    for run, truth in hc.simulate(model, steps=KNOWN + AHEAD, runs=outbreaks, seed=1, workers=1).groupby("run"):
        settings, cases = {"seed": run, "workers": 1, "quiet": True}, truth["cases"].to_numpy(float)
        past, later, hidden = cases[1 : KNOWN + 1], cases[KNOWN + 1 :], truth["I"].to_numpy()[KNOWN + 1 :]
        source = start(model.with_reports(model.reports.steps, {"cases": past}), **settings)
        forecast = hc.forecast(source, steps=AHEAD, runs=400, **settings)
        reports, predicted = forecast.series("cases"), forecast.hubverse["value"].to_numpy().reshape(AHEAD, -1).T
        naive = quantiles(naive_runs(past, AHEAD, np.random.default_rng(run)), HUB_LEVELS)
        found.append(
            [
                inside(reports, later, "q5", "q95"),
                inside(reports, later, "q25", "q75"),
                inside(forecast.series("I"), hidden, "q5", "q95"),
                *(weighted_interval_score(own, later) for own in (predicted, naive)),
            ]
        )
    wide, narrow, states, score, naive_score = np.swapaxes(found, 0, 1)
    row(f"{label}, {outbreaks} outbreaks: reports in the 90% interval", share(wide))
    for day in (1, 7, 14):
        row(f"    {day} days ahead", share(wide[:, [day - 1]]))
    row("  reports in the 50% interval", share(narrow))
    row("  the hidden number infectious in the 90% interval", share(states))
    row("  weighted interval score, over the naive forecast's", f"{score.mean() / naive_score.mean():.2f}")


def inside(rows, values, low, high):
    return (rows[low].to_numpy() <= values) & (values <= rows[high].to_numpy())


def share(held):
    each = held.mean(axis=1)
    return f"{each.mean():.1%} +/- {each.std(ddof=1) / np.sqrt(len(each)):.1%}"


def coverage():
    drifting = {"R": {"initial": "lognormal(log(2), 0.2)", "next": "lognormal(log(R), 0.05)"}}
    model = outbreak(parameters={"reported": 0.6}, drifting=drifting)
    measure("Tracks", model, TRACKS, lambda known, **run: hc.track(known, particles=4000, lag=0, **run))
    model = outbreak(parameters={"R": "lognormal(log(2), 0.2)", "reported": "beta(12, 8)"})
    measure("Fits", model, FITS, lambda known, **run: hc.fit(known, ess=100, **run))


def timing():
    with tempfile.TemporaryDirectory() as folder:
        model, run = hc.Model(hc.example("diamond-princess", Path(folder)) / "model.toml"), {"seed": 1, "quiet": True}
        fit, earlier = hc.fit(model, **run), {"earlier": "b0 = b0 - 1 from 2020-01-29"}
        actions = {
            "Fitting the Diamond Princess": lambda: hc.fit(model, **run),
            "  its forecast, 2,000 runs of 14 days": lambda: hc.forecast(fit, **run),
            "  with a scenario that starts in the past": lambda: hc.forecast(fit, scenarios=earlier, **run),
        }
        for label, seconds in zip(actions, interleaved(list(actions.values()), 3), strict=True):
            row(label, f"{seconds:.2f} s")


if __name__ == "__main__":
    describe_machine()
    for part in (coverage, timing):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
