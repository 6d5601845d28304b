"""The command, run as users run it."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from support import SCHOOL, SHIP
from typer.main import get_command

import headcount as hc
from headcount.cli.main import app

FLU = ["--set", "beta=3.2", "--set", "to_bed=1.1", "--set", "recovery=0.5"]


@pytest.fixture
def run(tmp_path):
    def run(*words, code=0):
        done = subprocess.run(
            [sys.executable, "-m", "headcount", *map(str, words)], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


def test_help_loads_no_numerical_library():
    code = "import sys, headcount.cli.main; print(*sorted({'numpy', 'numba', 'pandas', 'rich'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


def test_every_flag_keeps_its_help_when_its_group_is_spread():
    commands = get_command(app).commands
    flags = {(name, flag.opts[0]): flag for name, command in commands.items() for flag in command.params}
    assert {("fit", "--method"), ("study", "--option"), ("track", "--time-limit"), ("loglik", "--set")} <= set(flags)
    assert [key for key, flag in flags.items() if not (flag.help or flag.hidden)] == []


def test_an_example_is_copied_fitted_and_reported(run, tmp_path):
    assert "school-flu" in run("example").stdout
    run("example", "school-flu")
    done = run("fit", "school-flu/model.toml", "--ess", 100, "--seed", 1)
    assert "R0" in done.stdout
    assert "Report: results/report.html" in done.stdout
    assert "Sampling" in done.stderr
    assert hc.load(tmp_path / "results").converged
    assert "--force" in run("fit", "school-flu/model.toml", "--out", "results", code=2).stderr
    assert "--force" in run("example", "school-flu", code=2).stderr


def test_check_gives_the_data_as_json_and_draws_the_prior(run, tmp_path):
    result = json.loads(run("check", SHIP, "--data", SHIP.parent / "reports.csv", "--json", "--out", "prior").stdout)
    assert result["agents"] == 3711
    assert (result["data"]["time"][6], result["data"]["confirmed"][6]) == ("2020-02-12", 174)
    assert (tmp_path / "prior" / "prior-predictive.png").read_bytes().startswith(b"\x89PNG")
    assert "<img" in (tmp_path / "prior" / "prior-predictive.html").read_text()


def test_simulate_and_loglik_match_python(run, tmp_path):
    values = {"beta": 3.2, "to_bed": 1.1, "recovery": 0.5}
    run("simulate", SCHOOL, *FLU, "--steps", 8, "--runs", 2, "--seed", 4, "--out", "runs.csv")
    assert pd.read_csv(tmp_path / "runs.csv").equals(hc.simulate(SCHOOL, set=values, steps=8, runs=2, seed=4))
    result = json.loads(run("loglik", SCHOOL, *FLU, "--seed", 4, "--json").stdout)
    assert result["estimates"] == hc.loglik(SCHOOL, set=values, seed=4).estimates
    assert result["seconds_per_run"] > 0


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["check", "nowhere.toml"], "nowhere.toml"),
        (["example", "school-flue"], "'school-flu'"),
        (["loglik", SCHOOL], "--set beta="),
        (["loglik", SCHOOL, "--set", "beta"], "name=value"),
        (["loglik", SCHOOL, *FLU, "--filter", "guide"], "'guided'"),
        (["fit", SCHOOL, "--ess", 0], "ess must be"),
        (["fit", SCHOOL, "--out", SCHOOL / "below"], "cannot write"),
        (["simulate", SCHOOL, "--set", "\x1b[2J=1"], "\\x1b"),
    ],
)
def test_bad_input_exits_2_with_the_fix(run, words, expected):
    assert expected in run(*words, code=2).stderr


@pytest.mark.parametrize("name", hc.example())
def test_every_example_is_read_and_simulated(name, tmp_path):
    assert len(hc.simulate(hc.example(name, tmp_path) / "model.toml", steps=5, seed=1)) == 6


def test_track_writes_its_table_and_goes_on(run, tmp_path):
    run("example", "rt-tracking")
    assert "Rt" in run("track", "rt-tracking/model.toml", "--particles", 500, "--out", "rt").stdout
    assert list(pd.read_csv(tmp_path / "rt" / "track.csv"))[:9] == [
        "time",
        "name",
        "kind",
        "mean",
        "sd",
        "q5",
        "q16",
        "q84",
        "q95",
    ]
    assert (
        json.loads(run("track", "rt-tracking/model.toml", "--out", "rt", "--resume", "--json").stdout)["steps_run"] == 0
    )
