"""Totals, negative counts, repeated dates and weekly reports: what is done, and that it is said with the dates."""

import numpy as np
import pandas as pd
import pytest

import headcount as hc

TO_NEW, TO_TOTAL, ENTRIES = "cumulative-to-new", "new-to-cumulative", "entered(I)"


def daily(*cases):
    """From 1 March 2020."""
    return {"date": pd.date_range("2020-03-01", periods=len(cases)), "cases": list(cases)}


def on_days(days, cases):
    return {"date": pd.Timestamp("2020-03-01") + pd.to_timedelta(days, "D"), "cases": cases}


def noted(result, *parts):
    return any(all(part in note for part in parts) for note in result.notes)


def covered(result):
    """How many steps each report covers."""
    reports = result.model.reports
    steps = reports.steps[~np.isnan(reports.columns["cases"])]
    return (steps - reports.window_starts("cases", reports.last_step)[steps]).tolist()


@pytest.mark.parametrize(
    ("falls", "totals", "new"),
    [
        (None, [2, 8, 5, 7, 12], [2, 6, None, 2, 5]),
        ("missing", [2, 8, None, None, 12], [2, 6, None, 2, 5]),
        ("zero", [2, 8, 8, 10, 15], [2, 6, 0, 2, 5]),
        ("hold", [2, 8, 8, 8, 12], [2, 6, 0, 0, 4]),
        ("revise", [2, 5, 5, 7, 12], [2, 3, 0, 2, 5]),
    ],
)
def test_a_total_that_falls(check, falls, totals, new):
    data = daily(2, 8, 5, 7, 12)
    as_totals = check(data, of="ever(I)", falls=falls)
    as_new = check(data, of=ENTRIES, falls=falls, convert=TO_NEW, baseline=0)
    assert (as_totals.data["cases"], as_new.data["cases"]) == (totals, new)
    assert noted(as_totals, "2020-03-03 (from 8 to 5)", f'falls = "{falls or "keep"}"')
    assert noted(as_new, "2020-03-03 (from 8 to 5)", f'falls = "{falls or "missing"}"')


def test_a_fall_matters_only_in_what_cannot_fall(check):
    with pytest.raises(hc.InputError, match=r"row 3: 'cases' .* falls on 2020-03-03"):
        check(daily(2, 8, 5, 7), of="count(R)", falls="error")
    assert check(daily(2, 8, 5, 7), of="count(I)", falls="error").data["cases"] == [2, 8, 5, 7]
    assert noted(check(daily(*range(15), 12, 20), of="count(I)"), "falls on 2020-03-16")


def test_the_first_total_is_not_taken_for_one_days_cases(check):
    result = check(daily(500, 510, 530), of=ENTRIES, convert=TO_NEW)
    assert result.data["cases"] == [None, 10, 20]
    assert noted(result, "starts at 500 on 2020-03-01", "baseline = 0")
    assert check(daily(500, 510, 530), of=ENTRIES, convert=TO_NEW, baseline=497).data["cases"] == [3, 10, 20]


def test_a_difference_covers_the_time_since_the_total_before(check):
    result = check(daily(1, 3, None, None, 10, 12, 13), of=ENTRIES, convert=TO_NEW)
    assert (result.data["cases"], covered(result)) == ([None, 2, None, None, 7, 2, 1], [1, 3, 1, 1])
    later = check(daily(9, 3, None, None, 10, 12, 13), of=ENTRIES, convert=TO_NEW, **{"from": "2020-03-05"})
    assert (later.data["cases"], covered(later), later.to_dict()["start"]) == ([7, 2, 1], [3, 1, 1], "2020-03-02")
    assert not noted(later, "falls")


def test_converted_totals_have_the_likelihood_of_the_new_counts():
    def loglik(cases, **settings):
        model = hc.Model(
            states=["S", "I"],
            population={"size": 12},
            transitions={"S -> I": {"probability": 0.2}},
            data={"file": {"day": [0, 1, 4, 5], "cases": cases}, **settings},
            observations={"cases": "binomial(entered(I), 1)"},
        )
        return hc.loglik(model, filter="exact", repeats=1).loglik

    from scipy.stats import binom

    expected = binom.logpmf([2, 5, 1], [12, 10, 5], [0.2, 1 - 0.8**3, 0.2]).sum()
    assert loglik([40, 42, 47, 48], convert=TO_NEW) == pytest.approx(expected)


def test_new_counts_become_totals_from_the_files_first_row(check):
    result = check(daily(1, 2, 0, 4), of="ever(I)", convert=TO_TOTAL, baseline=10, **{"from": "2020-03-02"})
    assert result.data["cases"] == [13, 13, 17]


@pytest.mark.parametrize("data", [daily(1, 2, 3, None, 4), on_days([0, 1, 2, 4], [1, 2, 3, 4])])
def test_a_missing_report_is_not_added_as_zero(check, data):
    with pytest.raises(hc.InputError, match=r'before 2020-03-05.*gaps = "accumulate"'):
        check(data, of="ever(I)", convert=TO_TOTAL)
    assert check(data, of="ever(I)", convert=TO_TOTAL, gaps="accumulate").data["cases"][-1] == 10


def test_negative_counts(check):
    data = daily(4, -2, 6, -1)
    with pytest.raises(hc.InputError, match=r'row 2.*2020-03-02 \(-2\), 2020-03-04 \(-1\).*negative = "missing"'):
        check(data, of=ENTRIES)
    for policy, expected in (("missing", [4, None, 6, None]), ("zero", [4, 0, 6, 0])):
        result = check(data, of=ENTRIES, negative=policy)
        assert result.data["cases"] == expected
        assert noted(result, "2020-03-02 (-2), 2020-03-04 (-1)", f'negative = "{policy}"')
    assert check(data, of="ever(I)", negative="keep", convert=TO_TOTAL, falls="revise").data["cases"] == [2, 2, 7, 7]


def test_codes_for_missing(check):
    text = "day,cases\n0,0\n1,-99.0\n2,<5\n3,7\n"
    with pytest.raises(hc.InputError, match=r'missing = \["<5"\]'):
        check(text)
    assert check(text, missing=[-99, "<5", 0]).data == {"time": [0, 1, 2, 3], "cases": [None, None, None, 7]}


def test_repeated_dates_are_all_named(check):
    data = on_days([0, 0, 1, 2, 2], [1, 2, 3, 4, 5])
    with pytest.raises(hc.InputError, match=r"two values for 2020-03-01.* two on 2020-03-03 too.*combine"):
        check(data)
    assert noted(check(data, combine="last"), "2020-03-01, 2020-03-03", 'combine = "last"')
    assert noted(check(on_days([0, 1, 1], [1, 2, 2])), "2020-03-02", "one of each")


def test_a_bulletin_sent_out_twice_in_a_day_is_a_repeated_date(check):
    data = on_days([0.75, 1.5, 1.75, 2.75, 3.75], [1, 2, 3, 4, 5])
    with pytest.raises(hc.InputError, match="two values for 2020-03-02"):
        check(data)
    assert check(data, combine="last").data["cases"] == [1, 3, 4, 5]
    with pytest.raises(hc.InputError, match="Choose a step"):
        check(on_days([0, 0.25, 0.5, 0.75, 1], [1] * 5))


def test_a_series_that_looks_cumulative_under_entered(check):
    data = daily(1, 3, 3, 8, 14, 15)
    assert noted(check(data, of=ENTRIES), "looks cumulative", "2020-03-01", "2020-03-06", TO_NEW)
    with pytest.raises(hc.InputError, match="looks cumulative"):
        check(data, of=ENTRIES, looks_cumulative="error")
    for result in (
        check(data),
        check(data, of=ENTRIES, looks_cumulative="ignore"),
        check(daily(1, 3, 2, 8, 9, 4), of=ENTRIES),
    ):
        assert not noted(result, "cumulative")


@pytest.mark.parametrize(
    ("days", "first", "lengths"),
    [
        ([0, 1, 2, 3, 4, 5, 12, 19, 26], "2020-03-06", [1] * 6 + [7] * 3),
        ([0, 7, 14, 21, 28, 29, 30, 31], "2020-03-29", [7] * 5 + [1] * 3),
    ],
)
def test_a_change_between_daily_and_weekly_reports(check, days, first, lengths):
    data = on_days(days, [5] * len(days))
    with pytest.raises(hc.InputError, match=f'from {first} they are . days apart.*gaps = "accumulate"'):
        check(data, of=ENTRIES)
    assert covered(check(data, of=ENTRIES, gaps="accumulate")) == lengths
    assert set(covered(check(data, of=ENTRIES, gaps="missing"))) == {lengths[0]}


def test_a_lone_gap_is_missing_and_noted(check):
    result = check(on_days([0, 1, 2, 5, 6], [5] * 5), of=ENTRIES)
    assert covered(result) == [1] * 5
    assert noted(result, "2020-03-06 follow a gap", 'gaps = "accumulate"')
    assert result.to_dict()["reports"]["cases"]["missing"] == ["2020-03-04", "2020-03-05"]


def test_weekly_counts_padded_with_zeros_are_not_read_as_daily(check):
    new = [70, *[0, 0, 0, 0, 0, 0, 70] * 3]
    for data, settings in ((daily(*new), {}), (daily(*np.cumsum(new)), {"convert": TO_NEW, "baseline": 0})):
        with pytest.raises(hc.InputError, match=r'from 2020-03-01.*zeros = "missing"'):
            check(data, of=ENTRIES, **settings)
        assert covered(check(data, of=ENTRIES, zeros="missing", **settings)) == [7] * 4
        assert covered(check(data, of=ENTRIES, every="1 day", **settings)) == [1] * 22


def test_a_single_week_covers_a_week(check):
    assert covered(check("week,cases\n2020-W10,5\n", of=ENTRIES)) == [7]


def test_entries_named_in_derived_cover_the_week_too():
    def mean_report(observation):
        model = hc.Model(
            states=["S", "I"],
            population={"size": 1000},
            transitions={"S -> I": {"probability": 0.01}},
            derived={"incidence": "entered(I)"},
            data={"file": on_days([0, 7], [60, 70])},
            observations={"cases": observation},
        )
        return hc.simulate(model, mean_field=True)["cases"][7]

    assert mean_report("poisson(incidence)") == pytest.approx(1000 * (1 - 0.99**7))


def test_check_says_what_it_understood(check):
    result = check("month,cases\n2020-01,5\n2020-02,\n2020-03,6\n2020-04,9\n2020-05,2\n")
    assert "5 rows, from 2020-01-31 to 2020-05-31" in repr(result)
    assert "cases: 4 reports; from 2 to 9; mostly a month apart; 1 missing (2020-02-29)" in repr(result)


def test_the_notes_reach_the_report(check, tmp_path):
    model = check(daily(4, -2, 6), negative="zero").model
    hc.check(model, out=tmp_path / "prior.html", seed=1)
    assert "is negative on 2020-03-02 (-2)" in (tmp_path / "prior.html").read_text()
