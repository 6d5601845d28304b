"""What may change when a run is taken up again, and what is refused before any work is done."""

import shutil
import signal
import weakref
from contextlib import suppress

import numpy as np
import pytest
from support import sir

import headcount as hc
from headcount.engine import memory
from headcount.errors import Stopped
from headcount.report import fit_page
from headcount.report.page import Page
from headcount.results.storage.checkpointer import Checkpointer
from headcount.results.storage.identity import model_identity
from headcount.results.storage.snapshots import read_snapshot, write_snapshot
from headcount.workflows import fit as workflow

SETTINGS = {"method": "pmmh", "filter": "guided", "ess": 60, "seed": 1, "workers": 1, "quiet": True}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(fit_page, "fit_page", lambda fit: Page("", []))


@pytest.fixture
def stopped(model):
    with pytest.raises(hc.RunError, match=r"time limit .* --resume"):
        hc.fit(model, out=model.parent / "out", time_limit=0, **SETTINGS)
    return model.parent / "out"


@pytest.mark.parametrize(
    ("file", "old", "new", "settings", "message"),
    [
        ("model.toml", "uniform(0, 1)", "beta(2, 2)", {}, r"\[parameters\] beta \(from uniform\(0, 1\) to beta\(2, 2"),
        ("model.toml", "0.25", "0.3", {}, r"\[transitions\] I -> R probability \(from 0.25 to 0.3\) changed"),
        ("cases.csv", "8,north,4", "8,north,5", {}, "the data changed .* --update"),
        ("cases.csv", "", "", {"where": {"region": "south"}}, r"\[data\] where region \(from north to south\)"),
        ("cases.csv", "", "", {"set": {"beta": 0.5}}, "the fixed values beta changed"),
        ("cases.csv", "", "", {"seed": 2, "chains": 3}, r"seed \(from 1 to 2\) and chains \(from 4 to 3\) changed"),
        ("cases.csv", "", "", {"method": "smc"}, r"method \(from pmmh to smc\)"),
        ("cases.csv", "", "", {"particles": 64}, "particles changed"),
    ],
)
def test_a_change_is_refused_by_name(model, stopped, file, old, new, settings, message):
    path, before = model.with_name(file), (stopped / "checkpoint.npz").read_bytes()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(hc.InputError, match=message):
        hc.fit(model, out=stopped, resume=True, **SETTINGS | settings)
    assert (stopped / "checkpoint.npz").read_bytes() == before


def test_a_moved_run_goes_on_with_its_own_settings_under_a_new_title(model, stopped, tmp_path_factory):
    expected, moved = hc.fit(model, **SETTINGS), shutil.move(model.parent, tmp_path_factory.mktemp("moved") / "here")
    (moved / "cases.csv").rename(moved / "counts.csv")
    text = (moved / "model.toml").read_text()
    (moved / "model.toml").write_text(text.replace("cases.csv", "counts.csv").replace("A small", "One"))
    assert hc.fit(moved / "model.toml", out=moved / "out", resume=True, quiet=True).draws.identical(expected.draws)


def test_every_file_that_a_model_names_is_part_of_its_identity(tmp_path):
    files = {
        "people": "id\na1\na2\na3\n",
        "edges": "x,y\na1,a2\n",
        "cases": "day,cases\n1,2\n",
        "ill": "day,ill\n1,2\n",
    }
    more = {"people": "a4\n", "edges": "a2,a3\n", "cases": "2,1\n", "ill": "2,1\n"}

    def identity(changed):
        for name, text in files.items():
            (tmp_path / name).write_text(text + more[name] * (name == changed))
        model = sir(
            population={"file": tmp_path / "people", "id": "id"},
            contacts={"edges": tmp_path / "edges"},
            data={"file": tmp_path / "cases", "columns": {"ill": {"file": tmp_path / "ill"}}},
            observations=dict.fromkeys(["cases", "ill"], "poisson(count(I))"),
        )
        return model_identity(model)

    first = identity(None)
    changes = [[part for part, value in identity(name).items() if value != first[part]] for name in files]
    assert changes == [["the population file"], ["the contacts file"], ["the data"], ["the data"]]


def test_the_results_hold_the_files_as_they_were_read(model, tmp_path):
    opened, before = hc.Model(model), model.with_name("cases.csv").read_bytes()
    model.with_name("cases.csv").write_text("day,region,cases\n1,north,9\n")
    model.unlink()
    hc.fit(opened, out=tmp_path / "out", **SETTINGS)
    assert (tmp_path / "out" / "inputs" / "cases.csv").read_bytes() == before


@pytest.mark.parametrize("method", ["pmmh", "smc"])
def test_a_finished_fit_is_extended(model, method):
    out, settings = model.parent / "out", SETTINGS | {"method": method}
    first = hc.fit(model, out=out, **settings)
    hc.fit(model, out=out, resume=True, **settings | {"ess": 800})
    longer = hc.load(out)
    assert first.table["ess_bulk"].max() < 800 <= longer.table["ess_bulk"].min()
    if method == "pmmh":
        before, after = (fit.draws["posterior"]["beta"].to_numpy() for fit in (first, longer))
        assert np.array_equal(after[:, : before.shape[1]], before)


def test_the_shortest_time_limit_still_gets_to_the_end(model, unbroken):
    out, fit = model.parent / "out", None
    for _ in unbroken("pmmh")[1]:
        with suppress(hc.RunError):
            fit = hc.fit(model, out=out, resume=True, time_limit=0, **SETTINGS)
    assert fit.draws.identical(hc.fit(model, **SETTINGS).draws)


def test_a_stopped_run_is_not_replaced_or_loaded_by_mistake(model, stopped):
    with pytest.raises(hc.InputError, match=r"already holds a run\. Pass --resume"):
        hc.fit(model, out=stopped, **SETTINGS)
    with pytest.raises(hc.InputError, match="has not finished"):
        hc.load(stopped)
    assert hc.fit(model, out=stopped, force=True, **SETTINGS | {"seed": 2}).summary["seed"] == 2


def test_a_checkpoint_that_cannot_be_used(model, stopped):
    path, earlier = stopped / "checkpoint.npz", read_snapshot(stopped)
    whole = path.read_bytes()
    for contents in (b"", whole[:-30], whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]):
        path.write_bytes(contents)
        with pytest.raises(hc.InputError, match=r"is damaged.* --force"):
            hc.fit(model, out=stopped, resume=True)
    for header, state, message in [({"format": 3}, None, "format 3.* Upgrade"), ({}, {"other": 1}, "another way")]:
        write_snapshot(stopped, earlier.header | header, state)
        with pytest.raises(hc.InputError, match=message):
            hc.fit(model, out=stopped, resume=True)


@pytest.mark.parametrize("out", ["cases.csv", "cases.csv/below", "dangling", "x" * 300, "."])
def test_an_output_that_cannot_be_written_is_found_first(model, out, monkeypatch):
    monkeypatch.setattr(workflow, "fit", lambda *_: pytest.fail("the work began"))
    model.with_name("dangling").symlink_to(model.with_name("gone") / "away")
    model.with_name("inputs").mkdir()
    with pytest.raises(hc.InputError, match="Choose another place"):
        hc.fit(model, out=model.parent / out, force=True)


def test_particles_that_would_not_fit_are_refused_first(model, monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**30)
    with pytest.raises(hc.InputError, match=r"4,000,000 particles on 4 workers would need .* has 1 GB"):
        hc.loglik(model, set={"beta": 0.5}, particles=4_000_000, workers=4)
    with pytest.raises(hc.InputError, match=r"1,000,000,000 particles would need .* limit is 8 GB"):
        hc.fit(model, particles=10**9)


def test_an_interrupt_that_a_library_swallows_still_stops_the_run(tmp_path):
    checkpointer = Checkpointer(tmp_path)
    with pytest.raises(Stopped, match="saved"), checkpointer.guard():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        checkpointer.reached(lambda folder: (folder / "state").touch())
    assert (tmp_path / "state").exists()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_state_comes_back_as_it_went(tmp_path):
    rng = np.random.default_rng(1)
    arrays = [
        rng.random((3, 4)).T,
        rng.random(9000),
        np.array(2.5),
        np.empty((0, 3)),
        np.arange(9)[::2],
        np.ones(2, "f8,?"),
    ]
    write_snapshot(tmp_path, {}, {"arrays": arrays, (1, "a"): [float("inf"), 2**64 - 1, None]})
    back = read_snapshot(tmp_path).state(dict)
    assert back[1, "a"] == [float("inf"), 2**64 - 1, None]
    for one, other in zip(arrays, back["arrays"], strict=True):
        assert np.array_equal(one, other)
        assert (one.dtype, np.isfortran(one)) == (other.dtype, np.isfortran(other))


def test_an_expression_lets_go_of_its_arrays_at_once():
    """Left to the garbage collector, they piled up over the replicates of a study."""
    model, values = sir(derived={"x": "exp(beta) + 1"}), np.ones((5, 2))
    alive = weakref.ref(values)
    assert model.quantities(values)["x"] == pytest.approx([np.e + 1] * 5)
    del values
    assert alive() is None
