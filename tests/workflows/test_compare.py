import json
from functools import cache

import numpy as np
import pytest
from grid import AXIS, REPORTS, SIZE, grid, small_sis, surface
from scipy import special, stats
from support import Z
from typer.testing import CliRunner

import headcount as hc
from headcount.cli.main import app


@cache
def fitted(method="smc", **fixed):
    return hc.fit(small_sis(), method=method, set=fixed, ess=100 if method == "gibbs" else 400, seed=1, quiet=True)


def mean_field_evidence():
    """The compartment model by hand, whose binomial is continued to a number infected that is not whole."""
    infected, logs = np.full((len(AXIS), 1), 2.0), 0
    for step in range(max(REPORTS) + 1):
        infected = 0.85 * infected + (SIZE - infected) * AXIS[:, None] * infected / SIZE if step else infected
        if step in REPORTS:
            y = REPORTS[step]
            ways = special.gammaln(infected + 1) - special.gammaln(y + 1) - special.gammaln(infected - y + 1)
            logs += np.where(infected >= y, ways + y * np.log(AXIS) + (infected - y) * np.log1p(-AXIS), -np.inf)
    return np.log((np.exp(logs) * stats.beta.pdf(AXIS, 2, 2)[:, None] * stats.beta.pdf(AXIS, 6, 3)).mean())


def test_evidence_and_predictive_scores_match_the_grid():
    fits = {"slow": fitted(beta=AXIS[15]), "free": fitted()}
    result = hc.compare(fits, after=3, mean_field=True, quiet=True)
    table = result.table.set_index("fit")
    slow = np.log((surface()[0][15] * stats.beta.pdf(AXIS, 6, 3)).mean())
    for label, exact in (("free", grid()[2]), ("slow", slow), ("free (mean field)", mean_field_evidence())):
        assert abs(table["log_evidence"][label] - exact) < Z * table["log_evidence_se"][label] < 0.25
    score = grid()[2] - grid(last=list(REPORTS)[2])[2]
    assert abs(table["predictive_score"]["free"] - score) < Z * table["predictive_score_se"]["free"]
    assert table["log_evidence"].dropna().is_monotonic_decreasing
    assert table["probability"].sum() == pytest.approx(1)


def test_a_gibbs_fit_gets_an_evidence_and_ties_with_the_same_model():
    result = hc.compare(fitted("gibbs"), fitted(), quiet=True)
    assert result.table["log_evidence"].to_numpy() == pytest.approx(grid()[2], abs=0.1)
    assert result.notes[0].startswith("The data do not choose")


def test_fits_to_other_data_are_refused():
    data = {"file": {"day": list(REPORTS), "y": list((REPORTS | {8: 9}).values())}, "time": "day"}
    other = hc.fit(small_sis(data=data), ess=50, seed=1, quiet=True)
    with pytest.raises(hc.InputError, match="one and other were fitted to different data"):
        hc.compare({"one": fitted(), "other": other})
    with pytest.raises(hc.InputError, match="two or more fits"):
        hc.compare(other)


def test_the_command_reads_folders(tmp_path):
    for name, fit in (("slow", fitted(beta=AXIS[15])), ("free", fitted())):
        hc.save(fit, tmp_path / name)
    words = ["compare", tmp_path / "slow", tmp_path / "free", "--json", "--quiet", "--out", tmp_path / "table.csv"]
    printed = json.loads(CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout)
    assert [row["fit"] for row in printed["fits"]] == [str(tmp_path / "free"), str(tmp_path / "slow")]
    assert printed["notes"][0].startswith("The data favour")
    assert (tmp_path / "table.csv").read_text().startswith("fit,title,method,log_evidence")


def test_a_mean_field_fit_has_fractional_states_and_whole_reports():
    fit = hc.fit(small_sis(), mean_field=True, set={"beta": 0.7}, ess=50, seed=1, quiet=True)
    assert fit.states.query("name == 'I' and step == 1")["mean"].item() == pytest.approx(0.85 * 2 + 18 * 0.07)
    assert fit.draws["hidden_states"]["count"].sel(state="I", time=1).to_numpy() == pytest.approx(2.96)
    assert set(np.unique(fit.draws["posterior_predictive"]["y"].sel(time=1))) == {0, 1, 2, 3}
