"""A time limit is heard inside a step, and the step's finished tasks are kept. The clocks here are all fake."""

import itertools
import threading
import time
from contextlib import nullcontext, suppress
from types import SimpleNamespace

import numpy as np
import pytest
from hazards import COMMANDS, results
from typer.testing import CliRunner

import headcount as hc
from headcount.api import fitting
from headcount.cli.main import app
from headcount.errors import TimeLimitError
from headcount.inference.methods import METHODS
from headcount.inference.mle import method as mle
from headcount.parallel import open_executor
from headcount.parallel.executor import Serial
from headcount.report import fit_page, progress, study_page, track_page
from headcount.report.page import Page
from headcount.results.storage.checkpointer import Checkpointer
from headcount.results.storage.journal import Journal
from headcount.results.storage.snapshots import read_snapshot
from headcount.workflows.study import replicates
from headcount.workflows.subjects import counts

PAGES = {"pmmh": (fit_page, "fit_page"), "track": (track_page, "track_page"), "study": (study_page, "study_page")}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    for module, name in PAGES.values():
        monkeypatch.setattr(module, name, lambda result: Page("", []))


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(Checkpointer, "seconds", property(lambda _: clock.seconds))
    return clock


def command(name, model, *more):
    words = [*COMMANDS[name], model, "--out", model.parent / "out", "--seed", 1, "--workers", 1, "--resume", *more]
    assert CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).exit_code == 0


@pytest.mark.parametrize("name", METHODS)
def test_a_fit_stopped_inside_every_phase_resumes_to_the_same_results(name, model, unbroken, monkeypatch):
    stages, stopped_in = ["Starting"], []

    def partway(checkpointer, store, original=Checkpointer.partway):
        original(checkpointer, store)
        if stages[-1] not in stopped_in:
            stopped_in.append(stages[-1])
            raise TimeLimitError("")

    monkeypatch.setattr(Checkpointer, "partway", partway)
    monkeypatch.setattr(fitting, "progress_bar", lambda *_: nullcontext(lambda stage, *_: stages.append(stage)))
    monkeypatch.setattr(mle, "SHARED_ROUND_WORK", 0)  # the unbroken run took each climb as one task
    while True:
        with suppress(TimeLimitError):
            command(name, model)
            break
        assert read_snapshot(model.parent / "out").finished_tasks()
    assert "Drawing hidden paths" in stopped_in[1:]
    assert results(model.parent / "out") == unbroken(name)[0]
    assert not read_snapshot(model.parent / "out").finished_tasks()


def test_a_finished_task_is_not_run_again():
    ran = []

    def double(_, task) -> tuple[int, ...]:
        ran.append(task)
        return task, task

    first = Journal(Serial(), {}, lambda _: None)
    list(itertools.islice(first.each(double, None, [1, 2, 3]), 2))
    again = Journal(Serial(), first.finished, lambda _: None)
    assert again.map(double, None, [1, 5, 3]) == [(1, 1), (5, 5), (3, 3)]
    assert ran == [1, 2, 5, 3]


def test_a_fit_stopped_at_its_report_keeps_its_hidden_paths(model, monkeypatch):
    def stop(_):
        raise TimeLimitError("")

    with monkeypatch.context() as patch, pytest.raises(TimeLimitError):
        patch.setattr(fit_page, "fit_page", stop)
        command("smc", model)
    assert hc.load(model.parent / "out").converged  # so only the resumed run checks its seeds
    monkeypatch.setattr(counts, "repeat_runs", lambda *_: pytest.fail("a path was drawn again"))
    command("smc", model)


@pytest.mark.parametrize("kind", ["threads", "processes", "cluster"])
def test_a_task_that_never_ends_is_abandoned(kind, tmp_path, monkeypatch, client):
    def hang(folder, _):
        (folder / "begun").touch()
        while not (folder / "released").exists():
            time.sleep(0.01)

    def work():
        try:
            list(executor.each(hang, tmp_path, range(6)))
        finally:
            ended.set()

    monkeypatch.setattr(Checkpointer, "seconds", property(lambda _: 99.0 * (tmp_path / "begun").exists()))
    checkpointer, ended = Checkpointer(tmp_path, time_limit=80), threading.Event()
    executor = open_executor(1, client if kind == "cluster" else None, processes=kind == "processes")
    try:
        with pytest.raises(hc.RunError, match=r"limit of 80 s .* --resume"), checkpointer.guard(), executor:
            checkpointer.within_limit(work)
        assert ended.wait(60)
    finally:
        (tmp_path / "released").touch()


def test_a_run_after_one_that_finished_nothing_goes_on_until_it_has(tmp_path, clock):
    clock.seconds, seen, release = 99.0, [], threading.Event()
    checkpointer = Checkpointer(tmp_path, time_limit=1)
    with pytest.raises(hc.RunError, match="too short to finish anything"), checkpointer.guard():
        checkpointer.within_limit(release.wait)

    def work():
        seen.append(release.wait(0.3))  # long enough for the limit to be looked at
        checkpointer.partway(lambda folder: (folder / "saved").touch())
        release.wait()

    checkpointer = Checkpointer(tmp_path, time_limit=1)
    with pytest.raises(hc.RunError, match="work so far is saved"), checkpointer.guard():
        checkpointer.within_limit(work)
    release.set()
    assert (seen, [path.name for path in tmp_path.iterdir()]) == ([False], ["saved"])


@pytest.mark.parametrize("name", PAGES)
def test_the_limit_is_heard_while_the_report_is_drawn(name, model, unbroken, clock, monkeypatch):
    release = threading.Event()

    def slow_page(_):
        clock.seconds = 1e9
        release.wait()
        return Page("", [])

    monkeypatch.setattr(*PAGES[name], slow_page)
    try:
        with pytest.raises(TimeLimitError, match="saved"):
            command(name, model, "--time-limit", 1e6)
    finally:
        release.set()
    assert not list(model.parent.rglob("report.html"))
    command(name, model)
    assert results(model.parent / "out") == unbroken(name)[0]
    assert (model.parent / "out" / "report.html").exists()


def test_a_study_keeps_the_replicates_that_it_has_begun(model, unbroken, clock, monkeypatch):
    """Each run has time for four tasks or steps, which is less than a replicate needs."""

    def now():
        clock.seconds += 0.1
        return time.time() + 1e6 * (clock.seconds > 1.45)

    monkeypatch.setattr(replicates, "time", SimpleNamespace(time=now))
    monkeypatch.setattr(Checkpointer, "deadline", property(lambda _: time.time() + 1e5))
    monkeypatch.setattr("headcount.results.storage.checkpointer.GRACE_SECONDS", 1e3)
    for _ in range(2):
        clock.seconds = 1.0
        with pytest.raises(TimeLimitError, match="saved"):
            command("study", model, "--time-limit", 1.4)
    stored = dict(read_snapshot(model.parent / "out").tree["items"])
    assert (len(stored["done"]), len(stored["begun"])) == (0, 6)
    command("study", model)
    assert results(model.parent / "out") == unbroken("study")[0]


def test_a_phase_that_reports_nothing_still_has_a_heartbeat(monkeypatch):
    now, lines, beaten = [0.0], [], threading.Semaphore(0)

    def write(line):
        lines.append(line)
        beaten.release()

    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(progress, "sys", SimpleNamespace(stderr=SimpleNamespace(write=write, flush=lambda: None)))
    monkeypatch.setattr(progress, "Console", lambda **_: SimpleNamespace(is_terminal=False, is_jupyter=False))

    def pass_time():
        now[0] += 9
        assert beaten.acquire(timeout=60)

    with progress.progress_bar(False) as report:
        with progress.event.trigger_event("numba:compile"):
            pass_time()
        report("Climbing", 0.0, "")
        beaten.acquire()
        report("Climbing", np.float64(0.5), "2 of 4")
        pass_time()
    assert lines == [f"Starting: {progress.COMPILING} (9 s)\n", "Climbing\n", "Climbing: 50%, 2 of 4 (18 s)\n"]
