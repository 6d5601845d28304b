"""The Diamond Princess and the school: the filter beside a NumPy bootstrap filter, start-up times, and the fit.

python benchmarks/ship.py [filter] [startup] [fit] [reports]
"""

import json
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import command, describe_machine, row, seconds
from scipy import special, stats

import headcount as hc

VALUES = {"a0": -7.46, "a1": -0.17, "b0": -1.32, "b1": 1.09, "rho": 0.59}
# From PMMH and importance sampling on an independent prototype.
MEANS = np.array([-6.35, -2.23, -2.24, 2.04, 0.513, 1.86, 6.08])
SDS = np.array([0.84, 2.12, 1.16, 1.25, 0.077, 1.46, 0.50])


def numpy_bootstrap(reports, particles, rng):
    """The plain filter that a careful user would write, on three cohorts."""
    sizes, elderly = np.array([1045, 501, 2165]), np.array([0, 0, 1])
    mixing = np.array([[1 / 1045, 0, 0], [0, 1 / 2666, 1 / 2666], [0, 1 / 2666, 1 / 2666]])
    risk = special.expit(VALUES["b0"] + VALUES["b1"] * elderly)
    ill, total = rng.binomial(sizes, special.expit(VALUES["a0"] + VALUES["a1"] * elderly), (particles, 3)), 0.0
    for step, report in enumerate(reports):
        if step:
            ill = ill + rng.binomial(sizes - ill, risk * (ill @ mixing)) - rng.binomial(ill, 1 / 13.5)
        weights = stats.binom.pmf(report, ill.sum(axis=1), VALUES["rho"])
        if not weights.any():
            return -np.inf
        total += np.log(weights.mean())
        ill = ill[np.searchsorted(np.cumsum(weights), (np.arange(particles) + rng.random()) * weights.mean())]
    return total


def filters(folder, cache):
    model = hc.Model(folder / "ship/model.toml", set=VALUES)
    runs = [hc.loglik(model, filter="guided", particles=100, repeats=200, seed=seed, workers=1) for seed in range(25)]
    logs, times = np.concatenate([run.estimates for run in runs]), sorted(1e3 * run.seconds_per_run for run in runs)
    row("ship, guided, 100 particles: log likelihood", f"{special.logsumexp(logs) - np.log(len(logs)):.3f}")
    row("  variance", f"{logs.var():.3f}")
    row(
        "  ms a run with its guides: median (least to most of 25 batches)",
        f"{times[12]:.2f} ({times[0]:.2f} to {times[-1]:.2f})",
    )
    rng, reports, plain = np.random.default_rng(1), model.reports.columns["confirmed"], []
    taken = seconds(lambda: plain.extend(numpy_bootstrap(reports, 100_000, rng) for _ in range(10))) / 10
    finite = [value for value in plain if np.isfinite(value)]
    row(
        "NumPy bootstrap, 100,000 particles: variance, seconds, collapses",
        f"{np.var(finite):.1f}, {taken:.2f}, {10 - len(finite)}/10",
    )
    for values in ((3.2, 1.1, 0.5), (2, 0.6, 0.3), (5, 2, 1)):
        fixed = dict(zip(("beta", "to_bed", "recovery"), values, strict=True))
        run = hc.loglik(folder / "school/model.toml", set=fixed, filter="guided", particles=100, repeats=2000, seed=1)
        row(f"school at {values}: log likelihood, variance", f"{run.loglik:.2f}, {run.variance:.3f}")


def startup(folder, cache):
    shutil.rmtree(cache, ignore_errors=True)
    places = {"folder": folder, "cache": cache}
    row(
        "the very first fit, with an empty cache: seconds",
        f"{command('fit', 'ship/model.toml', '--seed', 1, **places)[0]:.1f}",
    )
    flu = [
        "loglik",
        "school/model.toml",
        "--set",
        "beta=3",
        "--set",
        "to_bed=1",
        "--set",
        "recovery=0.5",
        "--filter",
        "guided",
    ]
    row("the first loglik of a new model: seconds", f"{command(*flu, **places)[0]:.2f}")
    row("the same again: median seconds", f"{statistics.median(command(*flu, **places)[0] for _ in range(7)):.2f}")
    row("--help: median seconds", f"{statistics.median(command('--help', **places)[0] for _ in range(7)):.2f}")


def fit(folder, cache, seed, *more):
    taken, text = command("fit", *more, "--ess", 1000, "--seed", seed, "--json", folder=folder, cache=cache)
    summary = json.loads(text)
    figures = (summary["parameters"] | summary["derived"]).values()
    return taken, summary["converged"], *(np.array([item[key] for item in figures]) for key in ("mean", "mcse_mean"))


def fits(folder, cache):
    command(
        "loglik",
        "ship/model.toml",
        *(f"--set={name}={value}" for name, value in VALUES.items()),
        folder=folder,
        cache=cache,
    )
    for seed in range(1, 6):
        taken, converged, means, _ = fit(folder, cache, seed, "ship/model.toml")
        row(
            f"fit --ess 1000, seed {seed}: seconds, converged, worst gap in sds",
            f"{taken:.1f}, {converged}, {np.max(abs(means - MEANS) / SDS):.3f}",
        )


def reports(folder, cache):
    runs = [fit(folder, cache, seed, "ship/model.toml", "--data", "ship/reports.csv") for seed in range(1, 5)]
    times, converged, means, errors = map(np.array, zip(*runs, strict=True))
    gaps = abs(means[:, None] - means) / np.hypot(errors[:, None], errors)
    row("reports.csv, 4 seeds: seconds, converged", f"{times.round(1)}, {converged.all()}")
    row("  means", means.mean(axis=0).round(3))
    row("  largest of the 42 gaps between seeds, in their stated errors", f"{gaps.max():.2f}")
    model = (folder / "ship/model.toml").read_text().replace('"cases.csv"', '["cases.csv", "ages.csv"]')
    for name, elderly in (("younger", 0), ("older", 1)):
        model += f'{name} = "binomial(count(I, elderly == {elderly}), rho)"\n'
    (folder / "ship/ages.toml").write_text(model)
    (folder / "ship/ages.csv").write_text("date,younger,older\n2020-02-20,154,465\n")
    taken, converged, means, _ = fit(folder, cache, 1, "ship/ages.toml")
    row("with the counts by age: seconds, converged, means", f"{taken:.1f}, {converged}, {means.round(2)}")


if __name__ == "__main__":
    describe_machine()
    parts = {"filter": filters, "startup": startup, "fit": fits, "reports": reports}
    with tempfile.TemporaryDirectory() as scratch:
        hc.example("diamond-princess", Path(scratch, "ship"))
        hc.example("school-flu", Path(scratch, "school"))
        for part in sys.argv[1:] or parts:
            parts[part](Path(scratch), Path(scratch, "cache"))
