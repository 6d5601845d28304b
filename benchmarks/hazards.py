"""Small runs of every kind, in processes that can be stopped or killed, and a Dask cluster on this computer.

survival.py and the tests share these.
"""

import hashlib
import json
import multiprocessing
import os
import signal
import sys
import time
from contextlib import contextmanager, suppress

import xarray as xr

from headcount.cli.main import main
from headcount.inference.methods import METHODS
from headcount.report import fit_page, study_page, track_page
from headcount.report.page import Page
from headcount.results.storage.checkpointer import Checkpointer

MODEL = """title = "A small outbreak"
states = ["S", "I", "R"]
population.size = 50
time.start = 0
initial.I.count = 3
data = { file = "cases.csv", time = "day", where = { region = "north" } }

[transitions]
"S -> I".probability = "beta * share(I)"
"I -> R".probability = 0.25

[parameters]
beta = "uniform(0, 1)"

[observations]
cases = "poisson(0.6 * count(I) + 0.5)"
"""
CASES = "day,region,cases\n" + "".join(
    f"{day},north,{count}\n{day},south,{count // 2}\n" for day, count in enumerate([2, 3, 3, 5, 4, 7, 6, 4], 1)
)
# The auto filter would be the exact one here, which draws no random numbers.
_NOISY = ["--filter", "guided"]
_OWN = {"pmmh": _NOISY, "smc": _NOISY, "mle": _NOISY, "recursive": _NOISY}
_OWN |= {"abc": ["--budget", "3000"], "emulator": ["--option", "runs=100"]}
_OWN["synthetic"] = ["--particles", "16", "--option", "windows=2"]
COMMANDS = {method: ["fit", "--method", method, "--ess", "60", *_OWN.get(method, [])] for method in METHODS}
# So few particles that smoothing needs its free runs too.
COMMANDS["track"] = ["track", "--set", "beta=0.5", "--each", "region=north,south", "--particles", "90", "--lag", "3"]
COMMANDS["study"] = ["study", "--replicates", "6", "--ess", "20"]
PATIENCE = 600
# Each process is forked from one that has imported the libraries, which saves seconds on every start.
_LIBRARIES = [
    *("headcount.cli.main", "headcount.api.fitting", "headcount.workflows.fit", "headcount.workflows.subjects.counts"),
    *("headcount.report.fit_page", "headcount.report.progress", "arviz_stats.base", "h5netcdf", "distributed"),
    *("headcount.api.tracking", "headcount.workflows.track.runs", "headcount.report.track_page", "scipy.special"),
    *("headcount.workflows.study.running", "headcount.report.study_page"),
]


def write_model(folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "cases.csv").write_text(CASES)
    (folder / "model.toml").write_text(MODEL)
    return folder / "model.toml"


class Run:
    """The `headcount` command in a process of its own, which reports each point that it could go on from."""

    # Drawing the figures is most of a small fit's time, so the tests turn it off.
    with_report = True

    def __init__(self, command, model, out, *more, largest_file=None):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_LIBRARIES)
        words = [*command, model, "--out", out, "--seed", 1, "--quiet", *more]
        self._points, sender = context.Pipe(duplex=False)
        self._log = model.with_name(f"{out.name}.log")
        self.peak_kb = context.RawValue("q")
        arguments = (list(map(str, words)), self._log, sender, self.peak_kb, largest_file, self.with_report)
        self.process = context.Process(target=_serve, args=arguments)
        self.process.start()
        sender.close()

    def next_point(self):
        """Wait for it. False if the run ended instead."""
        try:
            return self._points.poll(PATIENCE) and self._points.recv()
        except EOFError:
            return False

    def send(self, number):
        with suppress(ProcessLookupError):
            if self.process.is_alive():
                os.kill(self.process.pid, number)

    def wait(self):
        """The exit code: minus the signal, if one ended it."""
        while self.next_point():
            pass
        self.process.join(PATIENCE)
        self.send(signal.SIGKILL)
        return self.process.exitcode

    def finish(self):
        if code := self.wait():
            raise RuntimeError(f"exit code {code}: {self.output}")

    @property
    def output(self):
        return self._log.read_text()


def _serve(words, log, points, peak_kb, largest_file, with_report):
    import resource

    def reached(checkpointer, store, original=Checkpointer.reached):
        original(checkpointer, store)
        points.send(True)

    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    if largest_file is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    if not with_report:
        fit_page.fit_page = track_page.track_page = study_page.study_page = lambda result: Page("", [])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits it ignored
    Checkpointer.reached, sys.argv = reached, ["headcount", *words]
    try:
        main()
    finally:
        peak_kb.value = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run_unbroken(command, model, out, *more):
    """The seconds before the first point, between one and the next, and after the last."""
    run, times = Run(command, model, out, *more), [time.perf_counter()]
    while run.next_point():
        times.append(time.perf_counter())
    run.finish()
    return [later - earlier for earlier, later in zip(times, [*times[1:], time.perf_counter()], strict=True)]


def random_moments(rng, gaps, count):
    """Each is a number of points passed, and the seconds since the last of them."""
    return [(passed, rng.uniform(0, gaps[passed])) for passed in sorted(rng.choices(range(len(gaps)), k=count))]


def run_broken(command, model, out, moments, *more, number=signal.SIGKILL):
    """Send the signal at each moment and resume, to the end. Returns how long each that landed took to stop it."""
    flags, passed, delays = ["--resume", *more], 0, []
    for moment, seconds in moments:
        run = Run(command, model, out, *flags)
        passed = max(passed - (command[0] != "track"), 0)  # the others first report the point that they resume from
        while passed < moment and run.next_point():
            passed += 1
        time.sleep(seconds)
        sent = time.perf_counter()
        run.send(number)
        if run.wait() in (-number, 128 + number):
            delays.append(time.perf_counter() - sent)
        else:
            run.finish()
    Run(command, model, out, *flags).finish()
    return delays


def results(folder):
    """Every draw, table and figure in a results folder, as digests. Only the time taken is left out."""
    found = {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*.csv")}
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    found |= {key: json.dumps(_timeless(value)).encode() for key, value in _timeless(summary).items()}
    if (folder / "posterior.nc").exists():
        with xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
            arrays = {f"{node.path}/{name}": array for node in tree.subtree for name, array in node.data_vars.items()}
            found |= {name: array.to_numpy().tobytes() for name, array in arrays.items()}
    return {name: hashlib.sha256(contents).hexdigest()[:12] for name, contents in found.items()}


def _timeless(value):
    if not isinstance(value, dict):
        return value
    return {key: _timeless(item) for key, item in value.items() if key not in ("seconds", "steps_run")}


@contextmanager
def local_cluster(workers):
    """A client of a scheduler and of worker processes that listen on this computer alone, with no dashboard."""
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 50}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def run_losing_a_worker(command, model, out, client):
    """Kill one of the cluster's workers while it has tasks of the run. Returns whether that came about."""
    pids, scheduler = client.run(os.getpid), client.cluster.scheduler
    run, victim = Run(command, model, out, "--scheduler", client.scheduler.address), None
    while run.process.is_alive() and victim is None:
        time.sleep(0.002)
        for address, worker in scheduler.workers.copy().items():
            if any(not task.key.startswith("model-") for task in worker.processing.copy()):
                victim = address
    if victim is not None:
        os.kill(pids[victim], signal.SIGKILL)
    run.finish()
    return victim is not None
