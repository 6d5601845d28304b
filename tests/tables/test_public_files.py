"""Files as their publishers wrote them. They are not part of the project, so these tests may be skipped."""

from pathlib import Path

import pytest

from headcount.tables import ReadOptions, format_time, read_series, read_table

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data files are absent")


@pytest.mark.parametrize(
    ("name", "header", "rows", "last_time", "last_value"),
    [
        ("diamond_princess_cases_deaths.csv", "new_cases", 47, "2020-03-22", 0),
        ("influenza_england_1978_school.csv", "in_bed", 14, "1978-02-04", 4),
        ("mhlw_wide_deaths_cumulative_daily.csv", "Tokyo", 1028, "2023-03-02", 7978),
        ("rki_Nowcasting_Zahlen_csv.csv", "Schätzer_Reproduktionszahl_R", 401, "2021-04-06", 1.07),
        ("sentinelles_incidence-PAY-3.csv", "inc", 1889, "2021-01-10", 22841),
        ("sis_benchmark_counts.csv", "reported", 91, 90, 31),
    ],
)
def test_series_need_no_settings(name, header, rows, last_time, last_value):
    series = read_series([DATA / name], time=None, columns={"y": header})
    assert len(series.times) == rows
    assert (format_time(series.times[-1]), series.values["y"][-1]) == (last_time, last_value)


def test_one_prefecture_of_many():
    series = read_series(
        [DATA / "toyokeizai_prefectures.csv"],
        time=["year", "month", "date"],
        columns={"y": "hospitalized"},
        where={"prefectureNameE": "Tokyo"},
        first="2020-03-06",
    )
    assert (len(series.times), series.values["y"][0], series.values["y"][-1]) == (331, 58, 13383)


def test_contacts_without_a_header():
    options = ReadOptions(names=["t", "i", "j", "role_i", "role_j"])
    table = read_table(DATA / "detailed_list_of_contacts_Hospital.dat", options)
    assert (len(table), len({*table.text("i"), *table.text("j")})) == (32424, 75)
