"""Capture histories: the tables of Hooten, Wikle and Schwob (2020), the dippers, and recursive Bayes.

python benchmarks/captures.py [tables] [dipper] [recursive] [approximations] [times] [--data FOLDER]

`dipper` needs dipper.inp (from the R package RMark) and dipper.csv (from Olivier Gimenez's IPMworkshop) in FOLDER.
Only `times` measures speed.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from common import command, describe_machine, interleaved, row

import headcount as hc
from headcount.likelihood.captures import HistoryLikelihood
from headcount.likelihood.choice import Filter

FLAT = "uniform(0, 1)"
# Program MARK's estimates and -2 log L, with the changes that make each model.
DIPPERS = {
    "constant": ({}, [0.560243, 0.902584], 666.8377),
    "phi by interval": (
        {"parameters": {"phi": {"prior": FLAT, "by": "t"}, "p": FLAT}},
        [0.6258, 0.4542, 0.4784, 0.6244, 0.6079, 0.5833, 0.902066],
        659.7301,
    ),
    "flood": (
        {
            "parameters": {"flood": FLAT, "usual": FLAT, "p": FLAT},
            "derived": {"phi": "flood if t in (2, 3) else usual"},
        },
        [0.468827, 0.607096, 0.899789],
        660.1028,
    ),
}


def joined(numbers, decimals=4):
    return "  ".join(f"{number:.{decimals}f}" for number in numbers)


def plain_loglik(seen, phi, p):
    """The forward pass that a careful user would write, over every individual. `phi` and `p` may be [point, 1]."""
    first = seen.argmax(axis=1)
    alive, dead = np.ones_like(phi * first), np.zeros_like(phi * first)
    for step in range(1, seen.shape[1]):
        caught, marked = seen[:, step], step > first
        dead = np.where(marked, (dead + alive * (1 - phi)) * (1 - caught), 0)
        alive = np.where(marked, alive * phi * np.where(caught, p, 1 - p), 1)
    return np.log(alive + dead).sum(axis=-1)


def exact_posterior(model):
    """The means and sds of phi and p, on a grid."""
    grid = np.stack(np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2)).reshape(2, -1)
    loglik = plain_loglik(model.data.captures.codes, *grid[:, :, None])
    weights = np.exp(loglik - loglik.max())
    means = np.average(grid, 1, weights)
    return means, np.sqrt(np.average((grid.T - means) ** 2, 0, weights))


def moments(fit):
    return fit.table.loc[["phi", "p"], ["mean", "sd"]].to_numpy().T


def tables(example, _):
    likelihood = HistoryLikelihood(hc.Model(example, data={"histories": {"ch": ["111", "101", "110", "100"]}}))
    values, seeds = np.tile([0.7, 0.4], (200, 1)), np.arange(200, dtype=np.uint64)
    for name in ("exact", "matching", "pseudo", "abc", "linear", "neural"):
        found = np.exp(likelihood.by_history(Filter(name, 100_000), values, seeds))
        row(f"{name}: 111, 101, 110 and 100, the mean of 200 runs", joined(found.mean(axis=0)))
        row("  the sd of one run", joined(found.std(axis=0, ddof=1)))


def dipper(example, folder):
    for label, (changes, marks, deviance) in DIPPERS.items():
        for file in ("dipper.inp", "dipper.csv"):
            data = {"histories": str((folder / file).resolve()), "groups": {"sex": ["male", "female"]}}
            model = hc.Model(example, **{"data": data, "derived": {}} | changes)
            fit = hc.fit(model, method="mle", seed=1, workers=1, quiet=True)
            found, errors = fit.table.loc[list(model.parameters.free), ["estimate", "se"]].to_numpy().T
            row(f"{label}, {file}: estimates", joined(found, 6))
            row("  standard errors", joined(errors, 6))
            row("  -2 log L, AICc", joined([-2 * fit.summary["loglik"], fit.summary["aicc"]]))
            gaps = np.abs(found - marks).max(), abs(2 * fit.summary["loglik"] + deviance)
            row("  the largest gap to MARK's estimates, and to its -2 log L", joined(gaps, 6))


def recursive(example, _):
    model = hc.Model(example)
    means, sds = exact_posterior(model)
    row("exact posterior on a grid: means, sds", joined([*means, *sds]))
    for seed in range(1, 11):
        began = time.process_time()
        fit = hc.fit(model, method="recursive", seed=seed, workers=1, quiet=True)
        first, last = (fit.summary["stages"][stage]["distinct"] for stage in (0, -1))
        row(f"seed {seed}: means, sds", joined(moments(fit).ravel()))
        row("  their gaps, in exact sds", joined(((moments(fit) - [means, sds]) / sds).ravel(), 3))
        account = f"{fit.converged}, {last:,} of {first:,}, {time.process_time() - began:.1f}"
        row("  converged, distinct draws left, CPU seconds", account)


def approximations(example, _):
    for name in ("matching", "linear", "neural", "pseudo", "abc", "abc+jaccard+0.25", "kernel"):
        fit = hc.fit(example, method="smc", filter=name, seed=1, workers=1, quiet=True)
        row(
            f"{name}: the means of phi and p, their sds, converged",
            f"{joined(moments(fit).ravel(), 3)}  {fit.converged}",
        )


def times(example, _):
    folder = example.parent
    command("fit", example, "--out", "results", folder=folder, cache=folder / "cache")  # compiles
    for method in ("mle", "auto", "recursive"):
        words = "fit", example, "--method", method, "--seed", 1, "--out", "results", "--force", "--json"
        taken, output = command(*words, folder=folder, cache=folder / "cache")
        row(f"headcount fit --method {method}: seconds, converged", f"{taken:.1f}, {json.loads(output)['converged']}")
    for animals, occasions in ((200, 10), (20_000, 30)):
        _time_likelihood(example, animals, occasions)


def _time_likelihood(example, animals, occasions):
    rng = np.random.default_rng(1)
    age = np.arange(occasions) - rng.integers(occasions - 1, size=(animals, 1))
    seen = (age == 0) | ((age > 0) & (age < rng.geometric(0.15, (animals, 1))) & (rng.random(age.shape) < 0.4))
    histories = ["".join(map(str, history)) for history in seen.astype(int).tolist()]
    likelihood = HistoryLikelihood(hc.Model(example, data={"histories": {"ch": histories}}))
    runs = Filter("exact", 1), np.tile([0.85, 0.4], (200, 1)), np.zeros(200, np.uint64)
    gap = likelihood.estimate(*runs).loglik[0] - plain_loglik(seen, 0.85, 0.4)
    ours, plain = interleaved([lambda: likelihood.estimate(*runs), lambda: plain_loglik(seen, 0.85, 0.4)], 15)
    figures = f"{1e6 * ours / 200:.1f}, {1e6 * plain:.0f}, {gap:.1e}"
    row(f"{animals:,} x {occasions}: us a likelihood (200 at once), NumPy's, their gap", figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tables, dipper, recursive, approximations, times)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--data", type=Path)
    given = parser.parse_args()
    chosen = given.parts or [name for name in parts if given.data or name != "dipper"]
    if set(chosen) - set(parts) or ("dipper" in chosen and not given.data):
        parser.error(f"choose among {', '.join(parts)}; dipper needs --data.")
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        path = hc.example("capture-recapture", Path(scratch, "example")) / "model.toml"
        for name in chosen:
            parts[name](path, given.data)
