"""A fit's hidden paths outlive the filter that drew them."""

from dataclasses import replace

import numpy as np
import pytest
from grid import forward_backward, small_sis
from support import Z, sir

import headcount as hc
from headcount.engine.simulator import ForwardSimulator
from headcount.likelihood.choice import Filter
from headcount.likelihood.counts import Likelihood
from headcount.report import fit_page
from headcount.report.page import Page
from headcount.results.hidden.paths import SparsePaths, StoredPaths, store_paths
from headcount.results.hidden.runs import read_runs
from headcount.results.tree import build_tree
from headcount.workflows.forecast.origins import origin_of
from headcount.workflows.subjects import counts, redrawing

RUN = {"seed": 1, "quiet": True, "workers": 1}
FIXED = {"parameters": {"beta": 0.5, "rho": 0.6}, "observations": {"cases": "poisson(rho * count(I) + 0.5)"}}
INFECTION = {"S -> I": {"probability": "beta * share(I)"}}
MODELS = {
    "stays, presence and offspring": {
        "transitions": INFECTION | {"I -> R": {"after": "poisson(2)"}},
        "contacts": {"present": 0.8},
        "offspring": {"I -> S": {"probability": 0.3, "number": "poisson(2)"}},
    },
    "distinct agents and drift": {
        "population": {"file": {"age": np.linspace(0.5, 1, 60)}},
        "drifting": {"x": {"initial": "uniform(0.5, 1)", "next": "uniform(0.5, 1)"}},
        "transitions": {"S -> I": {"probability": "beta * x * age * share(I)"}, "I -> R": {"probability": 0.25}},
    },
    "nobody moves": {"transitions": {"S -> I": {"probability": "0 * beta"}}},
}


def pasts(fit, count=None):
    count = count or fit.draws["hidden_runs"]["seed"].size
    return origin_of(fit).pasts((np.arange(count) + 0.5) / count)


def behind_the_states(fit):
    stored = fit.draws["hidden_states"]["count"].sel(group="all").to_numpy()
    return stored.reshape(-1, *stored.shape[2:])


@pytest.fixture(scope="module")
def fit():
    return hc.fit(sir(**FIXED), ess=400, filter="bootstrap", **RUN)


@pytest.mark.parametrize("name", MODELS)
def test_a_forecast_runs_no_filter_and_starts_from_the_very_paths(name, tmp_path, monkeypatch):
    fit = hc.fit(sir(**FIXED | MODELS[name]), ess=20, filter="bootstrap", particles=64, **RUN)
    runs = read_runs(fit.draws, fit.model)
    expected = Likelihood(fit.model).paths(runs.choice, runs.values, runs.seeds)
    fit.write(tmp_path)
    monkeypatch.setattr(Likelihood, "_run", lambda *_, **__: pytest.fail("a filter ran"))
    loaded = hc.load(tmp_path)
    found = pasts(loaded)
    for part in ("values", "initial", "flows", "drift"):
        assert np.array_equal(getattr(found, part), getattr(expected, part))
    assert np.array_equal(found.counts.sum(axis=2), behind_the_states(fit))
    assert loaded.draws["hidden_paths"]["flow_count"].dtype == np.uint8
    past = hc.forecast(loaded, steps=0, runs=len(runs.seeds), scenarios={"less": "beta = beta / 2 from 2"}, **RUN)
    means = past.table.query("scenario == 'baseline' and name == 'I' and group == 'all'")["mean"]
    assert means.tolist() == pytest.approx(behind_the_states(fit)[:, 2:, 1].mean(axis=0))


def test_paths_are_read_by_name_and_not_by_position(fit):
    model = sir(**FIXED, states=["S", "R", "I"], transitions={"I -> R": {"probability": 0.25}} | INFECTION)
    found = pasts(replace(fit, model=model)).counts.sum(axis=2)
    assert np.array_equal(found[..., [0, 2, 1]], behind_the_states(fit))


def test_paths_that_outgrew_the_tables_come_back_with_room():
    stay = {"I -> R": {"after": "12 if t == 2 and count(R) == 3 else 1"}}
    model = sir(**FIXED, transitions={"S -> I": {"probability": 0.2}} | stay)
    simulator, values = ForwardSimulator(model, 5, per_agent=False), model.parameters.blank(4)
    roomy = ForwardSimulator(model.with_room(3), 5, per_agent=False).run(values, np.arange(4, dtype=np.uint64))
    tree = build_tree(store_paths(SparsePaths.of(roomy, np.arange(4)), simulator.cohorts))
    found = StoredPaths(tree, simulator.cohorts, values).take(np.arange(4))
    assert found.cohorts.model.room > 0
    assert np.array_equal(found.within(roomy.cohorts.model).flows, roomy.flows)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"transitions": INFECTION}, "use .*I -> R"),
        ({"transitions": INFECTION | {"I -> R": {"after": 2}}}, "use .*I -> R"),
        ({"population": {"size": 51}}, "population is another"),
        ({"data": {"file": {"day": [1, 2], "cases": [2, 3]}, "time": "day"}}, "end at step 2, and the paths at 5"),
        ({"drifting": MODELS["distinct agents and drift"]["drifting"]}, "drifting quantities"),
    ],
)
def test_a_model_that_no_longer_matches_is_refused(fit, changes, said):
    with pytest.raises(hc.InputError, match=f"inputs/ no longer matches the fit: .*{said}"):
        hc.forecast(replace(fit, model=sir(**FIXED | changes)), **RUN)


def test_an_edited_rate_is_used_with_a_note(fit, tmp_path):
    def notes():
        return hc.forecast(hc.load(tmp_path), steps=1, runs=10, **RUN).summary["notes"]

    fit.write(tmp_path)
    path = tmp_path / "inputs" / "model.toml"
    text = path.read_text()
    path.write_text(text, newline="\r\n")
    assert notes() == []
    path.write_text(text.replace("0.25", "0.5"))
    assert notes()[0].startswith("inputs/model.toml has been edited")


def test_too_many_numbers_are_thinned_with_a_note(fit, monkeypatch):
    monkeypatch.setattr(counts, "MOST_STORED", fit.draws["hidden_paths"].sizes["flow"] // 2)
    monkeypatch.setattr(counts, "NUMBERS_PER_TASK", 3 * 6 * 3)
    small = hc.fit(sir(**FIXED), ess=400, filter="bootstrap", **RUN)
    expected = behind_the_states(fit)[::4]
    assert f"holds {len(expected)} of the" in small.summary["notes"][-1]
    assert np.array_equal(pasts(small, len(expected)).counts.sum(axis=2), expected)


def assert_exact_states(paths, effective):
    ill = paths.counts[:, 3, 0, 1]
    assert abs(ill.mean() - forward_backward(0.6, np.array([0.7]))[1][0]) < Z * ill.std() / np.sqrt(effective)


def test_a_fit_with_no_paths_gets_fresh_ones_however_often_the_filter_collapses(monkeypatch):
    fit = hc.fit(small_sis(), set={"beta": 0.6, "rho": 0.7}, ess=800, **RUN)
    fit = replace(fit, draws=fit.draws.drop_nodes("hidden_paths"))
    fit.draws["hidden_runs"]["seed"] *= np.uint64(0)
    assert_exact_states(pasts(fit), 800)
    monkeypatch.setattr(redrawing, "precise_filter", lambda *_: Filter("bootstrap", 2))
    seeds = np.arange(50, dtype=np.uint64)
    assert np.isinf(
        Likelihood(fit.model).estimate(Filter("bootstrap", 2), fit.model.parameters.blank(50), seeds).loglik
    ).any()
    reports = fit.model.reports
    assert (pasts(fit).counts[:, reports.steps, 0, 1] >= reports.columns["y"]).all()


@pytest.mark.parametrize("method", ["pmmh", "smc", "recursive", "abc"])
def test_a_checkpoint_from_another_filter_gets_fresh_paths(method, tmp_path, monkeypatch):
    monkeypatch.setattr(fit_page, "fit_page", lambda fit: Page("", []))
    own = {"budget": 1500} if method == "abc" else {"filter": "bootstrap", "particles": 64}
    model, settings = sir(), {"method": method, "ess": 30, "out": tmp_path, "resume": True, **own, **RUN}
    first, same = hc.fit(model, **settings), hc.fit(model, **settings)
    assert same.draws.identical(first.draws) and same.summary["notes"] == first.summary["notes"]

    def other_run(simulator, values, seeds, *more, run=ForwardSimulator.run, **keys):
        return run(simulator, values, seeds + np.uint64(1), *more, **keys)

    def other_filter(likelihood, choice, values, seeds, paths, run=Likelihood._run):
        return run(likelihood, choice, values, seeds + np.uint64(1), paths)

    monkeypatch.setattr(ForwardSimulator, "run", other_run)
    monkeypatch.setattr(Likelihood, "_run", other_filter)
    later = hc.fit(model, **settings)
    assert "so fresh ones were drawn" in later.summary["notes"][-1]
    assert later.draws["posterior"].identical(first.draws["posterior"])
    assert (behind_the_states(later)[:, [1, 2, 3, 5], 1] >= [2, 3, 3, 5]).all()
