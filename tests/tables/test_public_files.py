"""Files as their publishers wrote them, each read with a few lines of a model file.

They are not part of the project, so these tests may be skipped.
"""

import numpy as np
import pytest
from support import SHARED, needs_shared

import headcount as hc

pytestmark = needs_shared
DATA = SHARED / "data"


@pytest.fixture
def read(write):
    """Check a model file made of these lines, in which @ stands for the folder of public files."""

    def read_recipe(lines, **observed):
        head = 'states = ["S", "I", "R"]\n[transitions]\n"S -> I".rate = "share(I)"\n"I -> R".rate = 0.1\n'
        population = "" if "[population]" in lines else "[population]\nsize = 130_000_000\n"
        observations = "".join(f'{name} = "{source}"\n' for name, source in observed.items())
        text = f"{head}{population}{lines.replace('@', DATA.as_posix())}\n[observations]\n{observations}"
        return hc.check(write(text, "model.toml"))

    return read_recipe


NOW, NEW, EVER, GONE = (f"poisson({tally} + 1)" for tally in ("count(I)", "entered(I)", "ever(I)", "count(R)"))


def on(result, name):
    return dict(zip(result.data["time"], result.data[name], strict=True))


def ends(result, name):
    pairs = list(on(result, name).items())
    return len(pairs), pairs[0], pairs[-1]


def noted(result, *parts):
    return any(all(part in note for part in parts) for note in result.notes)


def test_the_school_with_its_index_column(read):
    result = read('[data]\nfile = "@/influenza_england_1978_school.csv"', in_bed=NOW, convalescent=NOW)
    assert ends(result, "in_bed") == (14, ("1978-01-22", 3), ("1978-02-04", 4))
    assert result.data["convalescent"][-2:] == [47, 20]


def test_the_ship_with_zeros_for_days_without_a_report(read):
    lines = '[data]\nfile = "@/diamond_princess_cases_deaths.csv"\ngaps = "accumulate"\n'
    written = read(lines, new_cases=NEW, new_deaths=NEW)
    assert ends(written, "new_deaths") == (47, ("2020-02-05", 0), ("2020-03-22", 2))
    result = read(lines + 'columns.new_cases.zeros = "missing"', new_cases=NEW, new_deaths=NEW)
    assert result.data["new_cases"] == [count or None for count in written.data["new_cases"]]
    assert (result.data["new_cases"][:3], result.data["new_deaths"]) == ([10, 10, 41], written.data["new_deaths"])


def test_the_sis_benchmark(read):
    lines = (
        '[population]\nfile = "@/sis_benchmark_agents.csv"\nid = "agent"\n[data]\nfile = "@/sis_benchmark_counts.csv"'
    )
    result = read(lines, reported=NOW)
    assert ends(result, "reported") == (91, (0, 1), (90, 31))
    assert result.model.population.column("w")[[0, 99]].tolist() == [0.376972124936433, -0.677393421473375]


def test_one_prefecture_of_many(read):
    lines = '[data]\nfile = "@/toyokeizai_prefectures.csv"\nwhere = { prefectureNameJ = "東京都" }\nfrom = 2020-03-06'
    assert ends(read(lines, hospitalized=NOW), "hospitalized") == (331, ("2020-03-06", 58), ("2021-01-30", 13383))


def test_two_files_with_a_column_for_each_prefecture(read):
    lines = """[data]
        file = ["@/mhlw_wide_requiring_inpatient_care_etc_daily.csv", "@/mhlw_wide_deaths_cumulative_daily.csv"]
        where = { prefecture = "Tokyo" }
        columns.in_care = "({prefecture}) Requiring inpatient care"
        columns.discharged = "({prefecture}) Discharged from hospital or released from treatment"
        columns.deaths = "{prefecture}"
    """
    result = read(lines, in_care=NOW, discharged=GONE, deaths=GONE)
    assert ends(result, "deaths") == (1028, ("2020-05-09", 180), ("2023-03-02", 7978))
    assert (result.data["in_care"][0], result.data["discharged"][0]) == (2514, 2152)
    assert noted(result, "Discharged", "falls on", "2021-11-30")
    assert hc.check(result.model, where={"prefecture": "Hokkaido"}).data["deaths"][-1] == 4518


def test_a_county_with_dates_as_columns(read):
    lines = '[data]\nfile = "@/jhu_confirmed_US_clark_nv.csv"\nwhere = { Admin2 = "Clark" }\n'
    totals = on(read(lines, cases=EVER), "cases")
    assert (totals["2020-01-22"], totals["2020-03-05"], totals["2020-03-31"]) == (0, 1, 869)
    assert totals["2020-05-05"] == totals["2020-05-04"] - 3
    result = read(lines + 'convert = "cumulative-to-new"', cases=NEW)
    new = on(result, "cases")
    assert (new["2020-03-31"], new["2020-05-05"]) == (869 - 753, None)
    assert sum(filter(None, new.values())) == list(totals.values())[-1] + 3
    assert noted(result, "falls on 2020-05-05")


def test_italy_with_timestamps_and_falling_totals(read):
    lines = """[data]
        file = "@/dpc-covid19-ita-andamento-nazionale.csv"
        convert = "cumulative-to-new"
        columns = { cases = "totale_casi", deaths = "deceduti" }
    """
    result = read(lines, cases=NEW, deaths=NEW)
    assert ends(result, "cases") == (373, ("2020-02-24", None), ("2021-03-02", 2955434 - 2938371))
    assert noted(result, "'totale_casi'", "falls on 2020-06-19")
    assert noted(result, "'deceduti'", "falls on 2020-06-24")
    unconverted = read(lines.replace('convert = "cumulative-to-new"', ""), cases=NEW, deaths=GONE)
    assert noted(unconverted, "'totale_casi' looks cumulative")


def test_germany_with_decimal_commas_and_a_legend(read):
    lines = """[data]
        file = "@/rki_Nowcasting_Zahlen_csv.csv"
        columns = { cases = "Schätzer_Neuerkrankungen", reproduction = "Schätzer_Reproduktionszahl_R" }
    """
    result = read(lines, cases=NEW, reproduction="normal(1, 1)")
    assert ends(result, "cases") == (401, ("2020-03-02", 304), ("2021-04-06", 21450))
    assert ends(result, "reproduction")[1:] == (("2020-03-02", None), ("2021-04-06", 1.07))


def test_france_by_week_newest_first(read):
    result = read('[data]\nfile = "@/sentinelles_incidence-PAY-3.csv"', inc=NEW)
    assert ends(result, "inc") == (1889, ("1984-11-04", 68422), ("2021-01-10", 22841))
    assert (on(result, "inc")["2021-01-03"], result.model.reports.intervals) == (21220, {"inc": 7})


def test_the_primary_schools_network(read):
    lines = """[population]
        file = "@/metadata_primaryschool.txt"
        names = ["id", "class", "sex"]
        id = "id"
        [contacts]
        edges = "@/primaryschool_edges_derived.csv"
        weight = "n_20s_contacts"
    """
    model = read(lines).model
    matrix, people = model.contacts.network.matrices[0], model.population
    assert (people.size, people.ids[-1], people.column("class")[-1], people.column("sex")[0]) == (
        242,
        "1922",
        "2A",
        "M",
    )
    assert (matrix.nnz // 2, matrix[0, 1], matrix[241, 240]) == (8317, 27, 1)


def test_the_hospitals_timed_contacts_and_its_people(read):
    file = '"@/detailed_list_of_contacts_Hospital.dat"\nnames = ["second", "a", "b", "role_a", "role_b"]'
    lines = f"""[population]
        file = {file}
        id = ["a", "b"]
        columns.role = ["role_a", "role_b"]
        [contacts]
        edges = {file}
        time = "second"
        time_unit = "second"
        combine = "sum"
    """
    model = read(lines).model
    roles = dict(zip(*np.unique(model.population.column("role"), return_counts=True), strict=True))
    assert roles == {"ADM": 8, "MED": 11, "NUR": 27, "PAT": 29}  # as Vanhems et al. (2013) give them
    assert model.population.ids[:3].tolist() == ["1157", "1232", "1191"]
    assert sum(part.sum() for part in model.contacts.network.matrices) / 2 == 32424
