"""What is particular to `track`. test_repeats.py kills it, and runs it on a cluster, with the other commands."""

import signal

import pytest
from hazards import COMMANDS, Run, results, run_losing_a_worker

TRACK = COMMANDS["track"]


@pytest.mark.parametrize(("number", "on_cluster"), [(signal.SIGINT, False), (signal.SIGTERM, True)])
def test_a_signal_saves_the_steps_taken(number, on_cluster, model, unbroken, client):
    out, flags = model.parent / "out", ["--scheduler", client.scheduler.address, "--checkpoint-every", 0]
    run = Run(TRACK, model, out, *(flags if on_cluster else ["--checkpoint-every", 1000]))
    assert all(run.next_point() for _ in range(3))
    run.send(number)
    assert run.wait() == 128 + number
    assert "The work so far is saved" in run.output
    assert list(out.glob("*/checkpoint.npz")) and not (out / "summary.json").exists()
    Run(TRACK, model, out, "--resume").finish()
    assert results(out) == unbroken("track")[0]


def test_a_cluster_that_loses_a_worker_in_a_leg(model, unbroken, client):
    assert run_losing_a_worker([*TRACK, "--checkpoint-every", 0], model, model.parent / "out", client)
    assert results(model.parent / "out") == unbroken("track")[0]


def test_a_regions_folder_is_locked_too(model):
    out = model.parent / "out"
    first = Run(TRACK, model, out)
    assert first.next_point()
    first.send(signal.SIGSTOP)
    second = Run(["track", "--set", "beta=0.5"], model, out / "region=south", "--force")
    code, said = second.wait(), second.output
    first.send(signal.SIGKILL)
    first.wait()
    assert code == 2 and "another run is writing" in said
