"""What an earlier version wrote in format 1 still opens. store_format_1.py made these files."""

import json
import shutil
from pathlib import Path

import pytest
from hazards import COMMANDS, Run

import headcount as hc

STORED = Path(__file__).with_name("format_1")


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
    assert json.loads((out / "summary.json").read_text())["method"] == name
