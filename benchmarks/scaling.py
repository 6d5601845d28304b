"""One Dask worker against two on a study, the sizes of the tasks, and a projection to 100 workers.

    python benchmarks/scaling.py

The wall times need two idle cores. The projection uses processor times alone. Takes under three minutes.
"""

import argparse
import heapq
import random
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

import common
from distributed import get_task_stream
from hazards import local_cluster, write_model

import headcount as hc
from headcount.parallel import payloads
from headcount.parallel.cluster import Cluster

MANY_WORKERS, MANY_REPLICATES = 100, (100, 1000, 10_000)


def study(model, client, replicates):
    return hc.study(model, replicates=replicates, filter="guided", ess=1000, seed=1, scheduler=client, quiet=True)


def measured(action, client):
    """Its result, its wall time, each task's processor time, and that of the thread that ran it."""
    workers_before, here_before, began = sum(client.run(time.process_time).values()), time.thread_time(), time.time()
    with get_task_stream(client) as stream:
        result = action()
        wall, here = time.time() - began, time.thread_time() - here_before
    spans = [
        span["stop"] - span["start"]
        for task in stream.data
        for span in task["startstops"]
        if span["action"] == "compute" and not task["key"].startswith("model-")
    ]
    scale = (sum(client.run(time.process_time).values()) - workers_before) / sum(spans)
    return result, wall, [span * scale for span in spans], here


def projected_seconds(tasks, workers, serial, setup):
    """Each task goes to the first free worker, after `serial` seconds of the one process that hands them all out."""
    free = [setup] * workers
    for number, seconds in enumerate(tasks, start=1):
        heapq.heappush(free, max(heapq.heappop(free), number * serial) + seconds)
    return max(free)


def overhead(client, count=500):
    """The processor time that an empty task costs the client and scheduler, and the wall time of one round trip."""
    with Cluster(client) as executor:
        (trip,) = common.interleaved([lambda: executor.map(pow, 1, [1])], 20)
        began = time.process_time()
        executor.map(pow, 1, range(count))
    return (time.process_time() - began) / count, trip


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=100)
    replicates = parser.parse_args().replicates
    common.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        model = hc.Model(write_model(Path(folder)))
    runs = {}
    for workers in (1, 2):
        with local_cluster(workers) as client:
            # The first tasks import the libraries and load the compiled code.
            first = measured(partial(study, model, client, 2 * workers), client)[2]
            runs[workers] = measured(partial(study, model, client, replicates), client)
            empty, trip = overhead(client) if workers == 2 else (None, None)
        common.row(f"{replicates} replicates of a small outbreak on {workers}", f"{runs[workers][1]:.1f} s")
    (one, one_wall, _, _), (two, two_wall, tasks, here) = runs.values()
    common.row("Two workers against one", f"{one_wall / two_wall:.2f} times")
    common.row("Their results", "same" if one.replicates.equals(two.replicates) else "DIFFERENT")
    common.row("A replicate: median, longest", f"{statistics.median(tasks):.2f} s, {max(tasks):.2f} s")
    setup, serial = max(sum(first) / 2 - sum(tasks) * 2 / len(tasks), 0), empty + here / len(tasks)
    common.row("A worker's start, beyond its tasks", f"{setup:.1f} s")
    common.row(
        "Client and scheduler: for a replicate, for an empty task", f"{1e3 * serial:.1f} ms, {1e3 * empty:.1f} ms"
    )
    common.row("One round trip", f"{1e3 * trip:.0f} ms")
    common.row("The model, sent once", f"{len(payloads.pack(model).contents) / 1024:.0f} kB")
    for count in MANY_REPLICATES:
        drawn = random.Random(1).choices(tasks, k=count)
        alone, spread = (projected_seconds(drawn, workers, serial, setup) for workers in (1, MANY_WORKERS))
        label = f"PROJECTED: {count:,} replicates on 1 worker, and on {MANY_WORKERS}"
        common.row(label, f"{alone:,.0f} s, {spread:,.1f} s, {alone / spread:.0f} times")


if __name__ == "__main__":
    main()
