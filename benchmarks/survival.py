"""Whether every kind of run repeats exactly, stops promptly and keeps its memory flat. For Linux.

    python benchmarks/survival.py [kills] [workers] [stops] [memory] [--only pmmh,track]

kills: one run, killed with SIGKILL at 20 random moments and resumed after each, against an unbroken one.
workers: two workers, a Dask cluster, and one that loses a worker, against one worker.
stops: the seconds from Ctrl-C or SIGTERM until the process has saved and gone. Only this part is timed.
memory: the peak of a usual run, and of one ten times as long.
"""

import argparse
import random
import shutil
import signal
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import common
from hazards import (
    COMMANDS,
    Run,
    local_cluster,
    random_moments,
    results,
    run_broken,
    run_losing_a_worker,
    run_unbroken,
    write_model,
)

import headcount as hc

KILLS, STOPS = 20, 2
EVERY_POINT = ("--checkpoint-every", 0)
rng, differing = random.Random(1), []


@cache
def unbroken(name, model):
    out = model.with_name(name)
    Run(COMMANDS[name], model, out).finish()  # compiles
    gaps = run_unbroken(COMMANDS[name], model, out, "--workers", 1, "--force", *EVERY_POINT)
    return results(out), gaps


def compare(name, model, out):
    expected, found = unbroken(name, model)[0], results(out)
    shutil.rmtree(out)
    differences = [key for key in expected | found if expected.get(key) != found.get(key)]
    differing.extend(differences)
    return f"DIFFERENT in {', '.join(differences[:4])}" if differences else "same"


def kills(names, model):
    """A moment is a random step and a random time within it. A kill that comes too late is made up in a new run."""
    for name in names:
        (_, gaps), out, landed, verdicts = unbroken(name, model), model.with_name("killed"), 0, []
        while landed < KILLS:
            moments = random_moments(rng, gaps, KILLS - landed)
            landed += len(run_broken(COMMANDS[name], model, out, moments, "--workers", 1, *EVERY_POINT))
            verdicts.append(compare(name, model, out))
        common.row(f"{name}: killed {landed} times among {len(gaps)} steps", ", ".join(verdicts))


def workers(names, model):
    common.row("Against one worker", "two; Dask; Dask less a worker")
    for name in names:
        with local_cluster(2) as client:  # a new one, since Dask does not always bring a killed worker back
            out, verdicts = model.with_name("spread"), []
            for flags in (("--workers", 2), ("--scheduler", client.scheduler.address)):
                Run(COMMANDS[name], model, out, *flags).finish()
                verdicts.append(compare(name, model, out))
            lost = run_losing_a_worker(COMMANDS[name], model, out, client)
            common.row(name, "; ".join([*verdicts, compare(name, model, out) + " (it was idle)" * (not lost)]))


def stops(names, model):
    common.row("Seconds to stop", "longest")
    for name in names:
        (_, gaps), out, delays, verdicts = unbroken(name, model), model.with_name("stopped"), [], set()
        for number in (signal.SIGINT, signal.SIGTERM):
            delays += run_broken(COMMANDS[name], model, out, random_moments(rng, gaps, STOPS), number=number)
            verdicts.add(compare(name, model, out))
        common.row(f"{name}: {len(delays)} signals; resumed: {', '.join(verdicts)}", f"{max(delays, default=0):.2f}")
    ship, tracked = (
        hc.example(name, model.with_name(name)) / "model.toml" for name in ("diamond-princess", "rt-tracking")
    )
    time_stops("The Diamond Princess", ["fit", "--ess", 10_000], ship, 4)
    time_stops("Tracking with 100,000 particles", ["track", "--particles", 100_000], tracked, 4)


def time_stops(label, command, model, within):
    delays = []
    for number in (signal.SIGINT, signal.SIGTERM) * STOPS:
        run = Run(command, model, model.with_name("out"), "--resume")
        run.next_point()
        time.sleep(rng.uniform(0, within))
        sent = time.perf_counter()
        run.send(number)
        if run.wait() == 128 + number:
            delays.append(time.perf_counter() - sent)
    common.row(f"{label}: {len(delays)} signals", f"{max(delays):.2f}")


def lengthened(name, model, times):
    if name == "track":
        days = model.with_name("days.csv")
        days.write_text("day,region,cases\n" + "".join(f"{day},north,{day % 2}\n" for day in range(1, 200 * times)))
        return ["track", "--set", "beta=0.5", "--data", days]
    return [*COMMANDS[name], *(("--replicates", 10 * times) if name == "study" else ("--ess", 400 * times))]


def memory(names, model):
    """A maximum likelihood fit has no length to ask for."""
    common.row("Peak memory in MB, with the draws and checkpoint that are stored", "usual; ten times as long")
    for name in (name for name in names if name != "mle"):
        unbroken(name, model)
        figures, out = [], model.with_name("long")
        for times in (1, 10):
            run = Run(lengthened(name, model, times), model, out, "--workers", 1, "--force")
            steps = sum(iter(run.next_point, False))
            run.finish()
            result = hc.load(out)
            stored = (out / "checkpoint.npz").stat().st_size + (result.draws.nbytes if hasattr(result, "draws") else 0)
            figures.append(f"{run.peak_kb.value / 1024:.0f} ({stored / 2**20:.1f} stored, {steps} steps)")
        shutil.rmtree(out)
        common.row(name, "; ".join(figures))


def main():
    parts = {part.__name__: part for part in (kills, workers, stops, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--only", type=lambda text: text.split(","), default=list(COMMANDS))
    args = parser.parse_args()
    common.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        for part in args.parts:
            parts[part](args.only, write_model(Path(folder)))
            print()
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
