"""What is particular to `track`. test_repeats.py kills it, and runs it on a cluster, with the other commands."""

import signal

import pytest
from hazards import COMMANDS, Run, results, run_losing_a_worker
from support import sir

import headcount as hc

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


def test_force_spares_a_folder_of_the_users_own_called_inputs(tmp_path):
    (tmp_path / "inputs").mkdir()
    (tmp_path / "inputs" / "mine.csv").write_text("kept")
    with pytest.raises(hc.InputError, match="is not from an earlier run"):
        hc.track(sir(), set={"beta": 0.5}, out=tmp_path, force=True, quiet=True)
    assert (tmp_path / "inputs" / "mine.csv").read_text() == "kept"


def test_a_track_killed_before_its_first_whole_checkpoint_can_be_resumed(tmp_path):
    settings = {"set": {"beta": 0.5}, "particles": 200, "seed": 1, "quiet": True}
    whole = hc.track(sir(), **settings)
    whole.checkpoint().write(tmp_path / "checkpoints" / "5")
    assert hc.track(sir(), out=tmp_path, resume=True, **settings).table.equals(whole.table)
