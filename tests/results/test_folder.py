"""What a fit writes."""

import base64
import json
import re
import shutil
import warnings
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from support import Z, sir

import headcount as hc
from headcount.results.fit import FILES

HOSTILE = '=<script>alert("$x^$")</script>/'


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    people = pd.DataFrame(
        {"id": ["007", "=1+1", "x y"], "ward": [HOSTILE, "b", "b"], "age": [20, 30, 70], "n": [20, 10, 20]}
    )
    model = sir(
        title=HOSTILE,
        population={"file": people, "id": "id", "count": "n"},
        contacts={"within": "ward"},
        parameters={"beta": {"prior": "uniform(0, 1)", "by": "ward"}, "rho": "beta(6, 4)"},
        derived={
            "odds": "rho / (1 - rho)",
            "prevalence": "count(I) / N",
            "frailty": "age * rho",
            "exposure": "share(I)",
        },
    )
    folder = tmp_path_factory.mktemp("fit") / "out"
    return hc.fit(model, ess=100, seed=1, out=folder, quiet=True), folder


def test_the_summary_has_its_public_fields(written):
    summary = json.loads((written[1] / "summary.json").read_text())
    assert {"format", "method", "seed", "seconds", "converged", "warnings"} <= set(summary)
    assert list(summary["parameters"]) == [f"beta[{HOSTILE}]", "beta[b]", "rho"]
    assert {"mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "r_hat"} <= set(summary["derived"]["odds"])


def test_arviz_opens_the_draws(written):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        arviz = pytest.importorskip("arviz")
    data = arviz.from_netcdf(written[1] / "posterior.nc")
    theirs, ours = (arviz.summary(data, var_names=["rho"], round_to="none").loc["rho"], written[0].table.loc["rho"])
    # With an odd number of draws, ArviZ's summary folds about another median than its own rhat does.
    theirs["r_hat"] = float(arviz.rhat(data, var_names=["rho"])["rho"])
    assert theirs[["mean", "sd", "ess_bulk", "r_hat"]].tolist() == pytest.approx(
        ours[["mean", "sd", "ess_bulk", "r_hat"]].tolist()
    )
    assert data["posterior_predictive"]["cases"].dims == ("chain", "draw", "time")


def test_groups_add_up_and_derived_quantities_follow_the_states(written):
    means = written[0].states.pivot_table("mean", "step", ["name", "group"])
    assert means["I"]["all"].tolist() == pytest.approx(means["I"].drop(columns="all").sum(axis=1).tolist())
    for name in ("prevalence", "exposure"):
        assert means[name]["all"].tolist() == pytest.approx((means["I"]["all"] / 50).tolist())


def test_agents_are_listed_by_id_with_their_own_quantities(written):
    fit, _ = written
    frailty = fit.agents[fit.agents["name"] == "frailty"]
    assert frailty["id"].tolist() == ["007", "=1+1", "x y"]
    assert (frailty["mean"] / [20, 30, 70]).tolist() == pytest.approx([fit.table.loc["rho", "mean"]] * 3, rel=0.02)
    # In an SIR model, exactly those who are no longer susceptible have been infected.
    ever, spared = fit.agents.query("name == 'ever(I)'"), fit.agents.query("name == 'S' and time == 5")
    assert ever["mean"].tolist() == pytest.approx((1 - spared["mean"]).tolist())


def test_the_chance_of_ever_being_infected_allows_for_repeats():
    transitions = {"S -> I": {"probability": 0.2}, "I -> S": {"probability": 0.7}}
    model = sir(initial=None, transitions=transitions, parameters=None, observations={"cases": "poisson(3)"})
    ever = hc.fit(model, ess=1000, seed=1, quiet=True).agents.query("name == 'ever(I)'").iloc[0]
    assert abs(ever["mean"] - (1 - 0.8**5)) < Z * ever["sd"] / np.sqrt(500)


def test_users_text_stays_text(written):
    page = (written[1] / "report.html").read_text()
    assert "<script" not in page
    assert "http" not in re.sub(r'base64,[^"]*|http-equiv', "", page)
    pictures = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]+)', page)]
    assert any(HOSTILE in "".join(picture.itertext()) for picture in pictures)
    assert "\n'=1+1," in (written[1] / "agents.csv").read_text()


def test_a_moved_folder_loads_and_its_inputs_run(written, tmp_path):
    fit, folder = written
    loaded = hc.load(shutil.copytree(folder, tmp_path / "moved"))
    assert loaded.draws.identical(fit.draws)
    assert loaded.agents["id"].tolist() == fit.agents["id"].tolist()
    assert hc.check(loaded.model).data == hc.check(fit.model).data
    assert loaded.model.parameters.names == fit.model.parameters.names


def test_an_unknown_standard_error_is_not_shown(written):
    fit = replace(written[0], summary=written[0].summary | {"loglik": -12.5, "loglik_se": float("nan")})
    assert "Log likelihood -12.5000\n" in fit.to_text()


def test_a_newer_format_is_refused(written, tmp_path):
    folder = shutil.copytree(written[1], tmp_path / "newer")
    (folder / "summary.json").write_text('{"format": 99}')
    with pytest.raises(hc.InputError, match="Upgrade"):
        hc.load(folder)


def test_results_are_replaced_only_by_force(written, tmp_path):
    fit, folder = written
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "mine.txt").write_text("kept")
    (copy / "states.csv").write_text("old")
    with pytest.raises(hc.InputError, match="--force"):
        hc.save(fit, copy)
    hc.save(fit, copy, force=True)
    assert (copy / "states.csv").read_text() == (folder / "states.csv").read_text()
    # The checkpoint went with the results that it belonged to.
    assert {path.name for path in copy.iterdir()} == {"mine.txt", *FILES}
