"""What earlier versions wrote still opens. store_format.py made these files, each in the release of its format."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hazards import COMMANDS, Run
from support import Z

import headcount as hc
from headcount.workflows.forecast.origins import origin_of

STORED, FORMAT_2 = (Path(__file__).with_name(f"format_{number}") for number in (1, 2))


def test_a_stored_result():
    fit = hc.load(STORED / "result")
    draws, figures = fit.draws["posterior"]["beta"], fit.summary["parameters"]["beta"]
    assert (fit.summary["format"], fit.summary["seed"], "headcount" in fit.summary["versions"]) == (1, 1, True)
    assert (draws.dims, float(draws.mean())) == (("chain", "draw"), pytest.approx(figures["mean"]))
    assert hc.check(fit.model).data["cases"] == [2, 3, 3, 5, 4, 7, 6, 4]
    assert fit.states.groupby("step")["mean"].sum().tolist() == pytest.approx([50] * 9)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stored_checkpoint_goes_on(name, tmp_path, unbroken):
    """The draws may differ on another processor, so only the work saved is checked."""
    model = shutil.copytree(STORED / "result" / "inputs", tmp_path / "inputs") / "model.toml"
    out = shutil.copytree(STORED / "stopped" / name, tmp_path / "out")
    run = Run(COMMANDS[name], model, out, "--resume", "--workers", 1)
    points = sum(iter(run.next_point, False))
    run.finish()
    assert points < len(unbroken(name)[1]) - 1
    summary = json.loads((out / "summary.json").read_text())
    assert summary["method"] == name
    if name == "abc":  # nothing in its checkpoint can vouch for its seeds
        assert "so fresh ones were drawn" in summary["notes"][-1]


def test_a_format_1_fit_forecasts_from_fresh_paths():
    fit = hc.load(STORED / "result")
    forecast = hc.forecast(fit, steps=2, runs=100, seed=1, workers=1, quiet=True)
    assert forecast.summary["notes"][0].startswith("This fit is of format 1, which holds no hidden paths, so fresh")
    stored = fit.states.query("name == 'I'")
    fresh = origin_of(fit).pasts((np.arange(400) + 0.5) / 400).counts[:, :, 0, 1].mean(axis=0)
    assert (np.abs(fresh - stored["mean"]) <= Z * stored["sd"] * np.sqrt(2 / fit.table["ess_bulk"].min())).all()


def test_a_format_2_fit_forecasts_from_its_own_paths():
    fit = hc.load(FORMAT_2 / "result")
    stored = np.concatenate(fit.draws["hidden_states"]["count"].sel(group="all").to_numpy())
    paths = origin_of(fit).pasts((np.arange(len(stored)) + 0.5) / len(stored))
    assert np.array_equal(paths.counts.sum(axis=2), stored)
    assert paths.drift[0, :, 0] == pytest.approx(1.02 ** np.arange(9))
    assert {"move", "litter 0", "birth"} == set(fit.draws["hidden_paths"]["arrow_kind"].to_numpy())
    forecast = hc.forecast(fit, steps=2, runs=100, seed=1, workers=1, quiet=True)
    assert (fit.summary["format"], forecast.summary["runs"]) == (2, 100)


@pytest.mark.parametrize("name", ["pmmh", "abc", "smc", "mle"])
def test_a_format_2_checkpoint_goes_on(name, model):
    out = shutil.copytree(FORMAT_2 / "stopped" / name, model.parent / "out")
    Run(COMMANDS[name], model, out, "--resume", "--workers", 1).finish()
    fit = hc.load(out)
    assert fit.summary["method"] == name and "hidden_paths" in fit.draws
