"""Distinct agents: each filter beside a plain NumPy bootstrap filter, scaling with agents and with workers.

python benchmarks/agents.py [filters] [scaling] [workers] [assembly] [--model sis-benchmark/model.toml] [--peer PYTHON]

The model is that of Ju, Heng and Jacob (2021). Without --model, the built-in example's simulated data are used.
--peer names the Python of an environment that holds the `particles` package.
"""

import argparse
import json
import re
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import describe_machine, interleaved, row, seconds
from populations import individuals
from scipy import special, stats

import headcount as hc
from headcount.engine.compiler import calls
from headcount.model.formulas.expressions import Covariate, Name

TRUTH = {"a0": special.logit(0.01), "a1": 0, "b0": -1, "b1": 2, "g0": -1, "g1": -1, "rho": 0.8}
FAR = {"b0": -3, "b1": 0}


def chances(w):
    return special.expit(TRUTH["b0"] + TRUTH["b1"] * w), special.expit(TRUTH["g0"] + TRUTH["g1"] * w)


def peer_bootstrap(python, w, start, reports, seed):
    """Pairs of an estimate and its seconds from the `particles` package."""
    catch, recover = chances(w)
    problem = {"catch": catch.tolist(), "recover": recover.tolist(), "reports": reports.tolist(), "start": start}
    problem |= {"rho": TRUTH["rho"], "particles": 2048, "repeats": 24, "seed": seed}
    script = Path(__file__).with_name("peer.py")
    return json.loads(subprocess.check_output([python, script], input=json.dumps(problem), text=True))


def numpy_bootstrap(w, start, reports, particles, rng):
    """The baseline: one array of agents by particles, resampled at every step."""
    catch, recover = chances(w)
    ill, total = rng.random((particles, len(w))) < start, 0.0
    for step, report in enumerate(reports):
        if step:
            chance = np.where(ill, 1 - recover, catch * ill.mean(axis=1, keepdims=True))
            ill = rng.random(ill.shape) < chance
        weights = stats.binom.pmf(report, np.arange(len(w) + 1), TRUTH["rho"])[ill.sum(axis=1)]
        total += np.log(weights.mean())
        ill = ill[np.searchsorted(np.cumsum(weights), (np.arange(particles) + rng.random()) * weights.mean())]
    return total


def at_truth(path, **changes):
    names = hc.Model(path).parameters.names
    return hc.Model(path, set={name: value for name, value in (TRUTH | changes).items() if name in names})


def filters(path, peer=None):
    model, rng = at_truth(path), np.random.default_rng(1)
    w, reports = model.covariate(Covariate(Name("w"))), model.reports.columns["reported"]
    start, moves = 0.01 if "a0" in model.parameters.names else 0.05, len(w) * len(reports)
    plans = [
        ("bootstrap", 2048, 25),
        ("guided", 256, 25),
        ("auxiliary", 256, 15),
        *(("controlled", p, 60) for p in (32, 64, 256)),
    ]
    plain, plain_times, peer_runs, runs = [], [], [], {plan: [] for plan in plans}
    for turn in range(16):  # taking turns exposes all of them to the same noise from the machine
        plain_times += [seconds(lambda: plain.append(numpy_bootstrap(w, start, reports, 2048, rng))) for _ in range(8)]
        if peer and turn % 4 == 0:
            peer_runs += peer_bootstrap(peer, w, start, reports, turn)
        for name, particles, repeats in plans:
            result = hc.loglik(model, filter=name, particles=particles, repeats=repeats, seed=turn, workers=1)
            runs[name, particles, repeats].append(result)
    base_time = statistics.median(plain_times)
    base_cost = np.var(plain, ddof=1) * base_time
    row("filter, particles", "log likelihood, variance x particles, ns a move, cost, times under the baseline's")

    def show(label, logs, particles, taken):
        mean, cost = special.logsumexp(logs) - np.log(len(logs)), np.var(logs, ddof=1) * taken
        figures = f"{mean:.2f}, {np.var(logs, ddof=1) * particles:.3g}, {1e9 * taken / moves / particles:.2f}"
        row(label, f"{figures}, {cost:.2g}, {base_cost / cost:.3g}")

    show("NumPy baseline, 2048", plain, 2048, base_time)
    if peer_runs:
        logs, times = zip(*peer_runs, strict=True)
        show("the particles package, 2048", logs, 2048, statistics.median(times))
    for (name, particles, _), results in runs.items():
        taken = statistics.median(result.seconds_per_run for result in results)
        show(f"{name}, {particles}", np.concatenate([result.estimates for result in results]), particles, taken)
        if name == "bootstrap":
            row("  times as fast as the baseline", f"{base_time / taken:.1f}")
    for name in ("guided", "auxiliary", "controlled"):
        far = hc.loglik(at_truth(path, **FAR), filter=name, particles=256, repeats=200, seed=1)
        row(
            f"far point, {name}, 256: log likelihood, variance x particles",
            f"{far.loglik:.2f}, {far.variance * 256:.3g}",
        )


def scaling(path):
    for network in (None, "random(10)", "small_world(10, 0.1)"):
        models = {agents: individuals(agents, network) for agents in (1000, 100_000)}
        for name in ("bootstrap", "guided"):
            times = {agents: [] for agents in models}
            for _ in range(3):
                for agents, model in models.items():
                    result = hc.loglik(model, filter=name, particles=64, repeats=200_000 // agents, seed=1, workers=1)
                    times[agents].append(1e9 * result.seconds_per_run / (64 * 31 * agents))
            small, large = map(statistics.median, times.values())
            row(
                f"{network or 'everyone mixes'}, {name}: ns a move at 1,000 and 100,000",
                f"{small:.2f}, {large:.2f} (x{large / small:.2f})",
            )


def workers(path):
    run = partial(hc.loglik, at_truth(path), filter="bootstrap", particles=2048, repeats=150, seed=1)
    one, two = interleaved([partial(run, workers=count) for count in (1, 2)], 7)
    row("two workers against one", f"{one / two:.2f}")


def assembly(path):
    """Count the instructions of the innermost loop that draws agents' moves."""
    hc.loglik(at_truth(path), filter="bootstrap", particles=8, repeats=1)
    blocks = (block for library in calls._libraries for block in re.split(r"\n\.LBB", library.get_asm_str()))
    loop = max(
        (block for block in blocks if re.search(r"cvtdq2ps|scvtf", block) and "cmp" in block),
        key=lambda block: block.count("blend"),
    )
    lines = [line for line in loop.split("\tj")[0].splitlines() if re.match(r"\t[a-z]", line)]
    row(
        "instructions for one agent in 8 lanes, and vector ones among them",
        f"{len(lines)}, {sum('mm' in line for line in lines)}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parts = {function.__name__: function for function in (filters, scaling, workers, assembly)}
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--model")
    parser.add_argument("--peer")
    arguments = parser.parse_args()
    parts["filters"] = partial(filters, peer=arguments.peer)
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.parts:
            parts[part](arguments.model or hc.example("heterogeneous-sis", scratch, force=True) / "model.toml")
