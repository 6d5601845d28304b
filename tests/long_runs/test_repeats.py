"""A seed gives one result, however the run is spread out or broken up. benchmarks/survival.py kills it more often."""

import signal

import pytest
from hazards import COMMANDS, Run, results, run_broken, run_losing_a_worker


@pytest.mark.parametrize("name", COMMANDS)
def test_two_workers_killed_twice_and_resumed(name, model, unbroken):
    (expected, gaps), out = unbroken(name), model.parent / "out"
    moments = [(len(gaps) // 3, 0.002), (2 * len(gaps) // 3, 0)]
    assert len(run_broken(COMMANDS[name], model, out, moments, "--workers", 2, "--checkpoint-every", 0)) == 2
    assert results(out) == expected
    assert not list(out.glob(".*"))


@pytest.mark.parametrize("name", COMMANDS)
def test_a_cluster(name, model, unbroken, client):
    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_done()
    Run(COMMANDS[name], model, model.parent / "out", "--scheduler", client.scheduler.address).finish()
    assert results(model.parent / "out") == unbroken(name)[0]
    assert tasks_done() > before


def test_a_cluster_that_loses_a_worker(model, unbroken, client):
    assert run_losing_a_worker(COMMANDS["pmmh"], model, model.parent / "out", client)
    assert results(model.parent / "out") == unbroken("pmmh")[0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run_and_says_how_to_go_on(number, model, unbroken):
    out = model.parent / "my results"
    run = Run(COMMANDS["pmmh"], model, out, "--checkpoint-every", 1000)
    assert run.next_point() and run.next_point()
    run.send(number)
    assert run.wait() == 128 + number
    assert (
        run.output == f"Stopped: The work so far is saved. To go on, repeat the command with --out '{out}' --resume.\n"
    )
    assert [path.name for path in out.iterdir()] == ["checkpoint.npz"]
    Run(COMMANDS["pmmh"], model, out, "--resume").finish()
    assert results(out) == unbroken("pmmh")[0]


def test_a_run_killed_before_it_saved_starts_afresh(model, unbroken):
    out = model.parent / "out"
    run = Run(COMMANDS["pmmh"], model, out, "--checkpoint-every", 1000)
    assert run.next_point()
    run.send(signal.SIGKILL)
    assert (run.wait(), (out / "checkpoint.npz").exists()) == (-signal.SIGKILL, False)
    Run(COMMANDS["pmmh"], model, out, "--resume").finish()
    assert results(out) == unbroken("pmmh")[0]


def test_a_full_disk_leaves_the_last_checkpoint_whole(model, unbroken):
    """A limit on the size of files stands in for the disk: the first checkpoints fit, and the later ones do not."""
    out = model.parent / "out"
    run = Run(COMMANDS["pmmh"], model, out, "--checkpoint-every", 0, largest_file=25_000)
    assert run.wait() == 1
    assert run.output.startswith(f"Error: could not write {out}: File too large")
    assert "Any earlier one is whole. To go on" in run.output
    assert [path.name for path in out.iterdir()] == ["checkpoint.npz"]
    Run(COMMANDS["pmmh"], model, out, "--resume").finish()
    assert results(out) == unbroken("pmmh")[0]


def test_two_runs_cannot_write_one_folder(model, unbroken):
    out = model.parent / "out"
    first = Run(COMMANDS["pmmh"], model, out)
    assert first.next_point()
    first.send(signal.SIGSTOP)
    second = Run(COMMANDS["smc"], model, out, "--force")
    code, said = second.wait(), second.output
    first.send(signal.SIGCONT)
    first.finish()
    assert (code, said) == (2, f"Error: another run is writing {out}. Wait for it, or choose another --out.\n")
    assert results(out) == unbroken("pmmh")[0]
