"""Exact and thinned reports of small outbreaks, and a long seasonal series.

    python benchmarks/small_counts.py filters fits --kikwit kikwit/model.toml --seasonal nine-years/model.toml

Abakaliki is built in. The other two need files that are not shipped: an SEIR model of the onsets and deaths of Ebola in
Kikwit (Khan and others, 1999), and a model with every parameter fixed for nine years of the Réseau Sentinelles' counts.
"""

import argparse
import json
import tempfile
from pathlib import Path

from common import command, describe_machine, row

import headcount as hc
from headcount.engine.compiler.jit import cache_folder

ABAKALIKI = {"beta": 0.00085, "removal": 0.09}
KIKWIT = {"beta": 0.25, "q": 0.15, "onset_rate": 1 / 9.5, "removal_rate": 1 / 6}
PARTICLES = 1000


def filters(models, _):
    print(f"With {PARTICLES:,} particles: the filter, log likelihood, variance, runs that collapsed, seconds a run")
    for name, (path, values, repeats) in models.items():
        model = hc.Model(path, set=values)
        for choice in ("auto", "adapted", "bootstrap") if values else ("guided", "bootstrap"):
            run = hc.loglik(model, filter=choice, particles=PARTICLES, repeats=repeats, seed=1, workers=1)
            figures = f"{run.loglik:.2f}, {run.variance:.2g}, {run.collapsed} of {repeats}, {run.seconds_per_run:.2g}"
            row(f"  {name}, {choice}", f"{run.filter}, {figures}")


def fits(models, folder):
    print("The whole command on two cores: seconds, converged, means")
    for name, (path, values, _) in models.items():
        for seed in (1, 2, 3) if values else ():
            words = "fit", path, "--seed", seed, "--out", folder / "fit", "--force"
            taken, _ = command(*words, folder=folder, cache=cache_folder().parent)
            summary = json.loads((folder / "fit" / "summary.json").read_text())
            means = ", ".join(f"{key} {figures['mean']:.3g}" for key, figures in summary["parameters"].items())
            row(f"  {name}, seed {seed}", f"{taken:.1f}, {summary['converged']}, {means}")


if __name__ == "__main__":
    parts, parser = {"filters": filters, "fits": fits}, argparse.ArgumentParser()
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--kikwit", type=Path)
    parser.add_argument("--seasonal", type=Path)
    given = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        hc.example("abakaliki", Path(scratch, "abakaliki"))
        models = {"Abakaliki": (Path(scratch, "abakaliki", "model.toml"), ABAKALIKI, 100)}
        models |= {"Kikwit": (given.kikwit.resolve(), KIKWIT, 50)} if given.kikwit else {}
        models |= {"Nine years": (given.seasonal.resolve(), {}, 12)} if given.seasonal else {}
        for part in given.parts:
            parts[part](models, Path(scratch))
