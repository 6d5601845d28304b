"""Fitting from simulation alone. Name the parts to run: timed, ship, princess, exact, coverage, mesa, starsim.

`mesa` and `starsim` need those packages.
"""

import json
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import command, describe_machine, row
from scipy import stats

import headcount as hc
from headcount.engine.compiler.jit import cache_folder
from headcount.workflows.subjects import subject_of

ROOT = Path(__file__).parents[1]
SHIP = Path(hc.__file__).parent / "examples" / "ship-sird" / "model.toml"
PAPERS_BOUNDS = "beta0 -0.3 0.1; beta1 -7 0"
SMALL = {
    "ABC": {"method": "abc"},
    "synthetic likelihood": {"method": "synthetic"},
    "Gaussian-process emulator": {"method": "emulator", "options": {"emulator": "gp"}},
    "analogue emulator": {"method": "emulator"},
}


def figures(fit):
    found = [f"{name} {own['mean']:.4g} +/- {own['sd']:.2g}" for name, own in fit.summary["parameters"].items()]
    runs = fit.summary["sampler"].get("simulations")
    return ", ".join([*found, *([f"{runs:,} runs"] if runs else []), *([] if fit.converged else ["NOT CONVERGED"])])


def held_out(fit):
    for name, own in fit.summary["sampler"].get("held_out", {}).items():
        for label, part in ((name, own), (f"{name} near the posterior", own["near"])):
            row(f"  held-out {label}", f"error {part['rmse']:.3g}, coverage {part['coverage']:.1%}")


def timed():
    """Whole commands, report included, after one that fills the cache."""
    with tempfile.TemporaryDirectory() as folder:
        for number, method in enumerate(["emulator", "emulator", "pmmh", "abc"]):
            words = "fit", SHIP, "--method", method, "--seed", 1, "--json"
            seconds, printed = command(*words, folder=folder, cache=cache_folder().parent)
            if number:
                row(f"ship-sird, --method {method}", f"{seconds:.1f} s, converged: {json.loads(printed)['converged']}")


def ship():
    fits = {
        "direct fit": {"method": "pmmh"},
        "analogue emulator, the paper's bounds": {"method": "emulator", "options": {"bounds": PAPERS_BOUNDS}},
        **SMALL,
        "ABC, Euclidean on the reports": {
            "method": "abc",
            "options": {"summaries": "reports", "distance": "euclidean"},
        },
    }
    for label, settings in fits.items():
        for seed in (1, 2, 3) if "analogue" in label else (1,):
            fit = hc.fit(SHIP, **settings, seed=seed, quiet=True)
            row(f"{label}, seed {seed}", figures(fit))
            held_out(fit)


def princess():
    """Five parameters with wide priors, of which the reporting rate shows mostly in the size of the noise."""
    methods = {"direct fit": {"method": "pmmh"}} | {label: own for label, own in SMALL.items() if "synth" not in label}
    for label, settings in methods.items():
        fit = hc.fit(SHIP.parents[1] / "diamond-princess" / "model.toml", **settings, seed=1, quiet=True)
        row(label, figures(fit))
        row("  warnings", " ".join(fit.warnings[1:])[:400])


def exact():
    """An SIS model of 20 agents, whose posterior the tests work out on a grid."""
    small = runpy.run_path(str(ROOT / "tests" / "grid.py"))
    weights, quantities, _ = small["grid"]()
    means = {name: (weights * quantities[name]).sum() for name in ("beta", "rho")}
    sds = {name: np.sqrt((weights * (quantities[name] - means[name]) ** 2).sum()) for name in means}
    row("exact", ", ".join(f"{name} {means[name]:.4g} +/- {sds[name]:.2g}" for name in means))
    for label, settings in SMALL.items():
        fit = hc.fit(small["small_sis"](), **settings, ess=1000, seed=1, quiet=True)
        row(label, figures(fit))
        gaps = [f"{(fit.table['mean'][name] - means[name]) / sds[name]:+.2f}" for name in means]
        ratios = [f"{fit.table['sd'][name] / sds[name]:.2f}" for name in means]
        row("  means' errors in exact sds; sds as shares of the exact", f"{', '.join(gaps)}; {', '.join(ratios)}")


def coverage(replicates=30):
    """Of 90% intervals, for data simulated from the prior of the school influenza model."""

    model, rng = hc.Model(SHIP.parents[1] / "school-flu" / "model.toml"), np.random.default_rng(1)
    truths, names = model.parameters.draw(rng, replicates), model.parameters.free
    methods = {
        "ABC": {"method": "abc", "budget": 20_000},
        "Gaussian-process emulator": SMALL["Gaussian-process emulator"],
    }
    for label, settings in methods.items():
        inside = 0
        for number, truth in enumerate(truths):
            fit = hc.fit(subject_of(model).simulated(truth, number), **settings, ess=200, seed=number, quiet=True)
            for name in names:
                low, high = fit.draws["posterior"][name].quantile([0.05, 0.95])
                inside += bool(low <= truth[model.parameters.index[name]] <= high)
        total = replicates * len(names)
        low, high = stats.binom(total, 0.9).interval(0.95)
        row(label, f"{inside} of {total} intervals hold the truth; {low:.0f} to {high:.0f} expected")


def calibrate(script):
    example = runpy.run_path(str(ROOT / "examples" / script))
    with tempfile.TemporaryDirectory() as folder:
        fit = hc.fit(example["simulator"](), **example["SETTINGS"], seed=1, quiet=True, out=folder)
    row(script, f"{figures(fit)}, {fit.summary['seconds']:.0f} s")
    for name, truth in example["TRUTH"].items():
        own = fit.summary["parameters"][name]
        row(f"  {name}, simulated with {truth}", f"95% interval {own['q2.5']:.3g} to {own['q97.5']:.3g}")
    held_out(fit)


PARTS = {
    "timed": timed, "ship": ship, "princess": princess, "exact": exact, "coverage": coverage,
    "mesa": lambda: calibrate("mesa_virus.py"), "starsim": lambda: calibrate("starsim_sir.py"),
}  # fmt: skip

if __name__ == "__main__":
    describe_machine()
    for part in sys.argv[1:] or ["timed"]:
        PARTS[part]()
