"""This source beside another version's, on the work that the other benchmarks time.

python benchmarks/against.py OTHER/src [WORDS ...] [--tokyo FILE]

Each version runs in a process of its own, and they take turns, so both meet the same noise from the machine. A case
runs if its label holds one of the words. Every round has a new seed, since a fit's length depends on its luck.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import reading
import tracking
from common import command, describe_machine, row, seconds
from populations import individuals

import headcount as hc

HERE = Path(__file__).parents[1] / "src"
EXAMPLES = HERE / "headcount" / "examples"
SHIP = {"a0": -7.46, "a1": -0.17, "b0": -1.32, "b1": 1.09, "rho": 0.59}
SCHOOL = {"beta": 3.2, "to_bed": 1.1, "recovery": 0.5}
SIS = {"b0": -1, "b1": 2, "g0": -1, "g1": -1, "rho": 0.8}


def example(name, **keys):
    return hc.Model(EXAMPLES / name / "model.toml", **keys)


def filtering(model, name, particles, repeats):
    model, settings = model(), {"filter": name, "particles": particles, "repeats": repeats, "workers": 1}
    return lambda seed: hc.loglik(model, seed=seed, **settings).seconds_per_run


def calling(function, model, **settings):
    model = model()
    return lambda seed: seconds(lambda: function(model, seed=seed, **settings))


def running(*words, fresh=False):
    def run(seed):
        cache = Path("fresh" if fresh else "cache").absolute()
        shutil.rmtree("fresh", ignore_errors=True)
        return command(*words, *["--seed", seed] * (len(words) > 1), folder=".", cache=cache)[0]

    return run


def reading_files(make):
    keys = make(Path(), 100_000)
    return lambda seed: reading.seconds_to_read(keys)


def cases(tokyo):
    """For each label: its rounds, and what makes the function from a seed to seconds."""
    ship, school = partial(example, "diamond-princess", set=SHIP), partial(example, "school-flu", set=SCHOOL)
    sis, county = partial(example, "heterogeneous-sis", set=SIS), partial(example, "clark-county")
    path = {folder.name: folder / "model.toml" for folder in EXAMPLES.iterdir()}
    flu = "loglik", path["school-flu"], "--filter", "guided", *(f"--set={name}={SCHOOL[name]}" for name in SCHOOL)
    found = {
        "filter: ship, guided": (40, partial(filtering, ship, "guided", 100, 100)),
        "filter: school, guided": (40, partial(filtering, school, "guided", 100, 100)),
        "filter: school, bootstrap": (40, partial(filtering, school, "bootstrap", 1000, 100)),
        "simulate: county, 50 runs": (15, partial(calling, hc.simulate, county, steps=365, runs=50, workers=1)),
        "simulate: county, one run": (40, partial(calling, hc.simulate, county, steps=365, workers=1)),
        "simulate: distinct county": (
            3,
            lambda: lambda _: tracking.distinct_year(path["clark-county"], {"after": "poisson(14)"})[1],
        ),
        "forecast: ship": (
            9,
            partial(calling, hc.forecast, lambda: hc.fit(path["diamond-princess"], seed=1, quiet=True), quiet=True),
        ),
        "command: --help": (25, partial(running, "--help")),
        "command: loglik": (15, partial(running, *flu)),
        "command: the very first fit": (3, partial(running, "fit", path["diamond-princess"], fresh=True)),
        "command: fit ship, --ess 1000": (5, partial(running, "fit", path["diamond-princess"], "--ess", 1000)),
    }
    for name, particles in {"bootstrap": 2048, "guided": 256, "auxiliary": 256, "controlled": 64}.items():
        found[f"filter: SIS, {name}"] = 25, partial(filtering, sis, name, particles, 4)
    for network in (None, "random(10)"):
        for name in ("bootstrap", "guided"):
            found[f"filter: 10,000 agents, {network or 'mixing'}, {name}"] = (
                15,
                partial(filtering, partial(individuals, 10_000, network), name, 64, 3),
            )
    for name in ("diamond-princess", "school-flu", "ship-sird", "heterogeneous-sis", "recovery-studies"):
        for method in ("smc", "pmmh"):
            found[f"fit: {name}, {method}"] = (
                4,
                partial(calling, hc.fit, partial(example, name), method=method, quiet=True),
            )
    for name, methods in {"capture-recapture": ("mle", "smc", "recursive"), "ship-sird": ("emulator", "abc")}.items():
        for method in methods:
            found[f"command: fit {name}, {method}"] = 5, partial(running, "fit", path[name], "--method", method)
    data = ["--data", tokyo] * bool(tokyo)
    found["command: track"] = 3, partial(running, "track", path["rt-tracking"], *data, "--particles", 100_000)
    return found | {f"read: {label}": (9, partial(reading_files, make)) for label, make in reading.CASES.items()}


def serve(tokyo):
    """Each line asks for a case and a seed, and gets the seconds."""
    made = {}
    for line in sys.stdin:
        label, _, seed = line.rpartition(" ")
        if label not in made:
            made = {label: cases(tokyo)[label][1]()}
            if "very first" not in label:
                made[label](0)
        print(made[label](int(seed)), flush=True)


def ask(server, label, seed):
    print(label, seed, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def compare(other, words, tokyo, folder):
    # Both keep their bytecode, as an installed package does.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(Path(folder, "bytecode"))}
    servers = [
        subprocess.Popen(
            [sys.executable, Path(__file__).absolute(), "serve", *["--tokyo", tokyo] * bool(tokyo)],
            cwd=tempfile.mkdtemp(dir=folder),
            env=environment | {"PYTHONPATH": str(Path(source).absolute())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for source in (HERE, other)
    ]
    row("", "ours, the other's, and the median ratio")
    for label, (rounds, _) in sorted(cases(tokyo).items()):
        if not words or any(word in label for word in words):
            times = np.zeros((rounds, 2))
            for turn in range(rounds):
                for side in (turn % 2, 1 - turn % 2):
                    times[turn, side] = ask(servers[side], label, turn + 1)
            ours, theirs = np.median(times, axis=0)
            row(label, f"{ours:.3g} s, {theirs:.3g} s, {statistics.median(times[:, 0] / times[:, 1]):.2f}")
    for server in servers:
        server.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("other")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--tokyo", type=lambda text: Path(text).absolute())
    asked = parser.parse_args()
    if asked.other == "serve":
        serve(asked.tokyo)
    else:
        describe_machine()
        with tempfile.TemporaryDirectory() as scratch:
            compare(asked.other, asked.words, asked.tokyo, scratch)
