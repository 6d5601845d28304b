"""Capture histories through the commands."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from captures import FLAT, cjs, cjs_posterior, simulate_cjs
from support import SHARED, Z, assert_mean, needs_shared

import headcount as hc
from headcount.errors import InputError
from headcount.inference.confounding import confounding_warnings
from headcount.report.sections.histories import levels_over_time, over_occasions
from headcount.report.style import new_axes
from headcount.workflows.subjects.histories import Histories

DIPPER = SHARED / "models" / "dipper" / "model.toml"
BY_STEP = {"prior": FLAT, "by": "t"}
STUDY = {
    "ch": ["1010", "1100", "1100", "01.1", "0100", "0011", "0001"],
    "freq": [30, 20, -10, 25, -5, 10, 7],
    "sex": list("mfmfmfm"),
}


@needs_shared
@pytest.mark.parametrize("file", ["dipper.inp", "dipper.csv"])
@pytest.mark.parametrize(
    ("changes", "marks", "deviance"),
    [
        ({}, [0.560243, 0.902584], 666.8377),
        (
            {"parameters": {"phi": BY_STEP, "p": FLAT}},
            [0.6258, 0.4542, 0.4784, 0.6244, 0.6079, 0.5833, 0.902066],
            659.7301,
        ),
        (
            {
                "parameters": {"flood": FLAT, "usual": FLAT, "p": FLAT},
                "derived": {"phi": "flood if t in (2, 3) else usual"},
            },
            [0.468827, 0.607096, 0.899789],
            660.1028,
        ),
    ],
)
def test_the_dippers_as_program_mark_fits_them(file, changes, marks, deviance):
    fit = hc.fit(hc.Model(DIPPER, **changes), method="mle", data=SHARED / "data" / file, seed=1, quiet=True)
    assert [item["estimate"] for item in fit.summary["parameters"].values()] == pytest.approx(marks, abs=5e-5)
    assert -2 * fit.summary["loglik"] == pytest.approx(deviance, abs=5e-5)
    assert fit.summary["aicc"] == pytest.approx(deviance + 2 * len(marks) * 426 / (425 - len(marks)), abs=1e-4)
    assert not fit.warnings


def test_a_fit_is_the_exact_posterior_and_is_saved_whole(tmp_path):
    histories = simulate_cjs(80, 5, 0.7, 0.5, seed=1)
    table = pd.DataFrame({"ring": [f"=R{number}" for number in range(80)], "ch": histories, "sex": ["f", "m"] * 40})
    model = cjs(table, {"groups": {"sex": ["m", "f"]}}, time={"start": 1981})
    fit = hc.fit(model, ess=200, seed=1, quiet=True, out=tmp_path / "fit")
    for name, (mean, _) in cjs_posterior(histories).items():
        assert abs(fit.table["mean"][name] - mean) < Z * fit.table["mcse_mean"][name]

    # One last seen on the fourth occasion is alive on the fifth with phi (1 - p) / (1 - phi p).
    phi, p = (fit.draws["posterior"][name].to_numpy().ravel() for name in ("phi", "p"))
    ring = table["ring"][table["ch"].str.endswith("10")].iloc[0]
    alive = fit.agents[(fit.agents["id"] == ring) & (fit.agents["name"] == "alive")].set_index("time")["mean"]
    assert alive[[1981, 1984]].tolist() == pytest.approx([1, 1])
    assert alive[1985] == pytest.approx(np.mean(phi * (1 - p) / (1 - phi * p)), abs=0.01)
    states = fit.states[fit.states["step"] == 4].set_index(["group", "name"])["mean"]
    assert states["all", "alive"] + states["all", "dead"] == pytest.approx(80)
    assert states["sex = m", "alive"] + states["sex = f", "alive"] == pytest.approx(states["all", "alive"])
    assert states["all", "seen (observed)"] == table["ch"].str.endswith("1").sum()
    assert fit.draws["recaptures"]["observed"][0, 2] == table["ch"].str.startswith("101").sum()

    loaded = hc.load(tmp_path / "fit")
    assert (loaded.model.data.captures.codes == model.data.captures.codes).all()
    assert loaded.agents["id"].tolist() == fit.agents["id"].tolist()
    assert "Freeman-Tukey" in (tmp_path / "fit" / "report.html").read_text()
    assert {"alive over time", "alive over time by group"} <= set(hc.figures(fit))


@pytest.mark.parametrize(("wanted", "agents"), [("A", 3), (["A", "c"], 3 + 11)])
def test_where_chooses_among_the_columns_of_frequencies(wanted, agents, tmp_path):
    (tmp_path / "birds.inp").write_text("110 1 2 4;\n101 2 3 7;\n")
    model = cjs(tmp_path / "birds.inp", {"groups": {"site": ["A", "B", "C"]}, "where": {"site": wanted}})
    assert model.population.size == agents


def test_check_counts_the_study(tmp_path):
    check = hc.check(cjs(STUDY, {"groups": {"sex": ["m", "f"]}}), out=tmp_path, seed=1)
    found = check.to_dict()
    assert (found["agents"], found["data"]) == (107, {"time": [0, 1, 2, 3], "seen": [60, 60, 40, 42]})
    assert found["histories"]["groups"] == {"sex = m": 52, "sex = f": 55}
    assert (found["histories"]["lost"], found["histories"]["sample_size"]) == (15, 145)
    assert "first captures: 60, 30, 10, 7" in repr(check)
    assert (tmp_path / "prior-predictive.png").exists()


def test_simulation_repeats_the_design():
    model, values = cjs(STUDY), {"phi": 0.8, "p": 0.5}
    expected = hc.simulate(model, set=values, steps=5, mean_field=True)
    # A third of the second occasion's recaptures are lost, and 25 of those marked then are not looked for next.
    assert expected["alive"][:3].tolist() == pytest.approx([60, 48 + 30, (48 - 8 + 25) * 0.8 + 10])
    assert expected["seen"][:3].tolist() == pytest.approx([60, 24 + 30, 40 * 0.8 * 0.5 + 10])
    runs = hc.simulate(model, set=values, steps=5, runs=2000, seed=1)
    for name in ("alive", "dead", "seen"):
        assert_mean(runs[name].to_numpy().reshape(2000, -1), expected[name].to_numpy())


def test_simulated_histories_keep_the_individuals_and_follow_the_values():
    table = STUDY | {"freq": [1000 * number for number in STUDY["freq"]]}
    model = cjs(table, {"groups": {"sex": ["f", "m"]}}, parameters={"phi": {"prior": FLAT, "by": "sex"}, "p": FLAT})
    again = Histories(model).simulated(np.array([0.9, 0.5, 0.6]), seed=1)
    assert again.parameters.names == ("phi[f]", "phi[m]", "p")
    assert again.data.captures.by_step(again.data.captures.first).tolist() == [60_000, 30_000, 10_000, 7000]
    found = hc.fit(again, method="mle", seed=1, quiet=True).table
    assert (np.abs(found["estimate"] - [0.9, 0.5, 0.6]) < Z * found["se"]).all()
    assert found["se"].max() < 0.01


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"parameters": {"phi": BY_STEP, "p": FLAT}}, []),
        ({"parameters": {"phi": BY_STEP, "p": BY_STEP}}, ["phi[4] and p[4], are known only as a product"]),
        ({"parameters": {"phi": BY_STEP, "p": BY_STEP}, "set": {"p[4]": 0.5}}, []),
        (
            {
                "parameters": {name: {"prior": "normal(0, 2)", "by": ["sex", "t"]} for name in "ab"},
                "derived": {"phi": "expit(a)", "p": "expit(b)"},
            },
            ["a[f,4] and b[f,4], are known only as a product", "a[m,4] and b[m,4], are known only as a product"],
        ),
        ({"parameters": {"a": FLAT, "b": FLAT, "p": FLAT}, "derived": {"phi": "a * b"}}, ["cannot tell a and b apart"]),
        ({"parameters": {"a": FLAT, "b": FLAT, "p": FLAT}, "derived": {"phi": "b if t > 9 else a"}}, ["depends on b"]),
    ],
)
def test_parameters_that_the_histories_cannot_part(changes, expected):
    model = cjs({"ch": simulate_cjs(600, 5, 0.8, 0.5, seed=2), "sex": ["f", "m"] * 300}, **changes)
    draws = model.parameters.draw(np.random.default_rng(1), 50)
    warnings = confounding_warnings(Histories(model).likelihood, draws)
    assert len(warnings) == len(expected)
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))


@pytest.mark.parametrize(
    ("histories", "changes", "message"),
    [
        (["110", "120"], {}, "row 2: the history 120 holds the code 2"),
        (["110"], {"observations": {"seen": "binomial(count(alive), p)"}}, "in_state"),
        (["110"], {"observations": {"seen": "poisson(p * in_state(alive))"}}, "bernoulli, table or binomial"),
        (["110"], {"observations": {}}, "exactly one"),
        (["110"], {"population": {"size": 5}}, r"\[population\].*Remove it"),
        (["110"], {"data": {"histories": {"ch": ["110"]}, "until": 2}}, r"\[data\] until"),
        (["110"], {"data": {"histories": {"ch": ["110"]}, "occasions": 0}}, r"\[data\] occasions"),
        (["110"], {"data": {"groups": {"sex": ["m"]}}}, "Add histories"),
        (["110", "101"], {"observations": {"seen": "bernoulli(in_state(alive))"}}, "history 101.*impossible"),
        (["001"], {}, "nothing to fit"),
    ],
)
def test_faults_name_their_place_and_fix(histories, changes, message):
    data = changes.get("data", {"histories": {"ch": histories}})
    with pytest.raises(InputError, match=message):
        keys = cjs(["110"]).keys | changes | {"data": data}
        hc.fit(hc.Model(**keys), seed=1, quiet=True)


def test_transients_earn_a_warning_until_the_model_allows_for_them():
    histories = simulate_cjs(500, 6, 0.9, 0.6, seed=1) + ["100000"] * 500
    keys = {"method": "mle", "options": {"profiles": False, "surfaces": "none"}, "seed": 1, "quiet": True}
    plain = hc.fit(cjs(histories), **keys)
    assert any("fits the recaptures poorly" in warning for warning in plain.warnings)
    parameters = {"resident": FLAT, "s": FLAT, "p": FLAT}
    mended = hc.fit(
        cjs(histories, parameters=parameters, derived={"phi": "s * resident ** (t == first_step + 1)"}), **keys
    )
    assert not mended.warnings
    assert (np.abs(mended.table["estimate"] - [0.5, 0.9, 0.6]) < Z * mended.table["se"]).all()
    assert mended.summary["aicc"] < plain.summary["aicc"] - 50


@pytest.mark.parametrize("name", ["matching", "neural"])
def test_an_approximate_likelihood_inside_the_chains(name):
    histories = simulate_cjs(200, 4, 0.7, 0.5, seed=1)
    fit = hc.fit(cjs(histories), filter=name, ess=200, seed=1, quiet=True)
    assert any("approximate" in warning for warning in fit.warnings)
    for parameter, (mean, _) in cjs_posterior(histories).items():
        assert abs(fit.table["mean"][parameter] - mean) < Z * fit.table["mcse_mean"][parameter]


def test_what_does_not_suit_histories_is_refused():
    with pytest.raises(InputError, match="track follows counts"):
        hc.track(cjs(STUDY), set={"phi": 0.7, "p": 0.4}, quiet=True)
    for method in ("abc", "synthetic", "emulator"):
        with pytest.raises(InputError, match="--filter"):
            hc.fit(cjs(STUDY), method=method, quiet=True)
    with pytest.raises(InputError, match="approximate ones are matching"):
        hc.fit(cjs(STUDY), filter="guided", quiet=True)


def test_the_manuals_recipes_fit_together(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "captures.md").read_text()
    whole, *recipes = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    (tmp_path / "birds.inp").write_text(re.findall(r"```text\n(.*?)```", page, re.DOTALL)[0])
    (tmp_path / "surveys.csv").write_text("years,effort\n1,0.5\n2,0.9\n1,0.7\n")
    (tmp_path / "model.toml").write_text(whole)
    assert hc.check(tmp_path / "model.toml").to_dict()["histories"]["groups"] == {"sex = male": 4, "sex = female": 2}
    assert len(recipes) > 4
    for recipe in recipes:
        model = hc.Model(tmp_path / "model.toml", **tomllib.loads(recipe))
        assert hc.loglik(model, set=dict.fromkeys(model.parameters.free, 0.3)).loglik > -40, recipe


def test_the_report_draws_a_parameter_by_group_and_occasion():
    model = cjs(
        STUDY, {"groups": {"sex": ["m", "f"]}}, parameters={"phi": {"prior": FLAT, "by": ["t", "sex"]}, "p": 0.6}
    )
    fit = hc.fit(model, method="mle", options={"profiles": False, "surfaces": "none"}, seed=1, quiet=True)
    ax = over_occasions(new_axes(), fit, "phi", levels_over_time(fit, "phi"))
    drawn = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert drawn == {f"sex = {sex}": [fit.table["estimate"][f"phi[{t},{sex}]"] for t in (1, 2, 3)] for sex in "mf"}


@pytest.mark.parametrize("seed", range(4))
def test_aicc_counts_a_product_as_one_parameter(seed):
    options = {"profiles": False, "surfaces": "none"}
    fit = hc.fit(cjs(["11"] * 20 + ["10"] * 30), method="mle", options=options, seed=seed, quiet=True)
    assert fit.summary["aicc"] == pytest.approx(-2 * (20 * np.log(0.4) + 30 * np.log(0.6)) + 2 * 50 / 48)
    assert any("phi * p is about 0.400" in warning for warning in fit.warnings)


def test_first_codes_that_differ_are_pointed_out():
    keys = {"states": ["A", "B", "dead"], "transitions": {}, "observations": {"seen": "table(0.5, 0.3, 0.2)"}}
    assert any('B.probability = "first_code == 2"' in note for note in cjs(["110", "220"], **keys).notes)
