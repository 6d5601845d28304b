import numpy as np
import pandas as pd
import pytest
from grid import small_sis
from support import Z, sir

import headcount as hc
from headcount.workflows.study.design import lay_out_cells
from headcount.workflows.study.recovery import POOLED, recovery_table, study_warnings

QUICK = {"ess": 50, "seed": 1, "workers": 1, "quiet": True}


def test_the_default_method_is_calibrated_and_a_wrong_posterior_is_not():
    study = hc.study(small_sis(), replicates=80, **QUICK)
    pooled = study.table.set_index("name").loc[POOLED]
    assert pooled["rank_p"] > 0.01
    assert abs(pooled["coverage_90"] - 0.9) < Z * np.sqrt(0.09 / 160)
    assert (study.table["bias"].abs() < Z * study.table["bias_se"]).sum() == 3
    cells = lay_out_cells({"model": small_sis()}, {}, {}, {"seed": 1})
    biased = recovery_table(cells, study.replicates.assign(rank=study.replicates["rank"] ** 3))
    assert "not calibrated" in study_warnings(cells, [], biased)[-1]


def test_more_agents_and_steps_narrow_the_posterior_about_the_truth():
    vary = {"agents": [20, 300], "steps": [4, 25]}
    study = hc.study(small_sis(), replicates=3, truth={"beta": 0.6, "rho": 0.7}, vary=vary, **QUICK)
    rho = study.table.query("name == 'rho'").set_index("setting")
    assert rho["sd"].idxmin() == "agents=300, steps=25"
    assert rho["rmse"]["agents=300, steps=25"] < Z * rho["sd"].min() < rho["sd"].max() * 2
    assert (rho["truth"] == 0.7).all()
    assert rho["rank_p"].isna().all()


def test_methods_and_models_see_the_same_data():
    models = {"vague": small_sis(), "firm": small_sis(parameters={"beta": "beta(60, 40)", "rho": "beta(6, 3)"})}
    settings = {"vary": {"method": ["smc", "mle"]}, "filter": "exact", "options": {"surfaces": "none"}, **QUICK}
    study = hc.study(models, replicates=2, truth={"beta": 0.6, "rho": 0.7}, **settings)
    beta = study.replicates.query("name == 'beta'").set_index(["setting", "replicate"])
    assert (beta["sd"]["firm, method=smc"] < beta["sd"]["vague, method=smc"]).all()
    assert beta["estimate"]["firm, method=mle"].to_numpy() == pytest.approx(
        beta["estimate"]["vague, method=mle"].to_numpy(), abs=0.001
    )


def test_a_study_is_stored_extended_and_opened(tmp_path):
    whole = hc.study(small_sis(), replicates=4, **QUICK)
    hc.study(small_sis(), replicates=2, out=tmp_path, **QUICK)
    with pytest.raises(hc.InputError, match=r"ess \(from 50 to 60\)"):
        hc.study(small_sis(), out=tmp_path, resume=True, ess=60)
    hc.study(small_sis(), replicates=4, out=tmp_path, resume=True, workers=2, quiet=True)
    opened = hc.load(tmp_path)
    pd.testing.assert_frame_equal(opened.replicates, whole.replicates, check_dtype=False)
    assert opened.models["model 1"].parameters.free == ("beta", "rho")
    assert "The ranks of the true beta" in (tmp_path / "report.html").read_text()


def test_a_model_needs_no_data_and_replicates_that_fail_are_counted(tmp_path):
    model = sir(parameters={"beta": "uniform(0, 3)", "rho": 0.6}, data=None)
    study = hc.study(model, steps=8, replicates=6, budget=1000, out=tmp_path, **QUICK)
    failed = len(study.summary["failures"])
    assert 0 < failed < 6
    assert study.warnings[0].startswith(f"{failed} of the 6 replicates failed")
    assert study.replicates["replicate"].nunique() == 6 - failed


def test_kinds_of_agent_keep_their_proportions():
    population = {"file": {"age": [20, 70], "n": [30, 10]}, "count": "n"}
    model = sir(population=population, observations={"cases": "binomial(count(I, age > 50), rho)"})
    (cell,) = lay_out_cells({"model": model}, {}, {}, {"seed": 1, "agents": 400, "steps": 9})
    assert cell.model.population.counts.tolist() == [300, 100]
    assert cell.model.reports.steps.tolist() == [1, 2, 3, 5, 6, 7, 8, 9]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"truth": {"bta": 1}}, "Did you mean 'beta'"),
        ({"truth": {"beta": "high"}}, "must be a number"),
        ({"vary": {"agent": [1, 2]}}, "Did you mean 'agents'"),
        ({"vary": {"steps": [5, 5]}}, "different values"),
        ({"vary": {"particles": ["many"]}}, "whole number"),
        ({"replicates": 0}, "whole number"),
    ],
)
def test_a_wrong_design_is_refused(settings, message):
    with pytest.raises(hc.InputError, match=message):
        hc.study(small_sis(), **settings)
