"""Random tables, written in random forms, read back as the same values.

A form may be refused only with a message that names a setting, and must then be read rightly with it.
"""

import datetime as dt
import itertools
import random

import numpy as np
import pytest
from table_forms import Form, mmwr_week

import headcount as hc

REGIONS = ("North", "South East", "West")


def read(build, form):
    """The model, built with no settings beyond those that its errors ask for."""
    given = {}
    while True:
        try:
            return build(given)
        except hc.InputError as error:
            asked = [key for key, value in form.settings.items() if value and f"{key} = " in str(error)]
            if not set(asked) - set(given):
                raise
            given |= {key: form.settings[key] for key in asked}


def random_counts(rng, days):
    scale = rng.choice([5, 900, 50_000, 3_000_000])
    return [
        None if rng.random() < 0.1 and 0 < index < len(days) - 1 else rng.randrange(scale) for index in range(len(days))
    ]


def as_rows(form, path, days, cases, deaths):
    rows = [[form.date(day), form.number(a), form.number(b)] for day, a, b in zip(days, cases, deaths, strict=True)]
    file = form.save(path, [form.header("date"), form.header(form.word), form.header("new_deaths")], rows)
    return {"file": file, "time": "date", "columns": {"cases": form.word, "deaths": "new_deaths"}}


def in_three_columns(form, path, days, cases, deaths):
    rows = [
        [d.day, d.month, d.year, form.number(a), form.number(b)] for d, a, b in zip(days, cases, deaths, strict=True)
    ]
    return {"file": form.save(path, [*map(form.header, ("day", "month", "year", "cases", "deaths"))], rows)}


def long_by_region(form, path, days, cases, deaths):
    others = [(day, "South East", "cases", 1) for day in days]
    own = [
        (d, "North", kind, n)
        for kind, v in (("cases", cases), ("deaths", deaths))
        for d, n in zip(days, v, strict=True)
    ]
    rows = [[form.date(day), region, kind, form.number(count)] for day, region, kind, count in own + others]
    file = form.save(path, [*map(form.header, ("date", "region", "measure", "value"))], rows)
    columns = {name: {"column": "value", "where": {"measure": name}} for name in ("cases", "deaths")}
    return {"file": file, "time": "date", "where": {"region": "north"}, "columns": columns}


def column_per_region(form, path, days, cases, deaths):
    headers = [f"({region}) {kind}" for region in REGIONS for kind in ("Cases", "Deaths")]
    rows = [[form.date(d), *map(form.number, (7, 1, a, b, 0, 2))] for d, a, b in zip(days, cases, deaths, strict=True)]
    columns = {"cases": "({region}) Cases", "deaths": "({region}) Deaths"}
    return {"file": form.save(path, ["Date", *headers], rows), "where": {"region": "South East"}, "columns": columns}


def dates_as_columns(form, path, days, cases, deaths):
    rows = [("North", "Cases", cases), ("North", "Deaths", deaths), ("West", "Cases", [3] * len(days))]
    rows = [[region, kind, *map(form.number, values)] for region, kind, values in rows]
    form.settings["layout"] = "dates-as-columns"
    file = form.save(path, ["Region", "Series", *map(form.date, days)], rows)
    return {"file": file, "where": {"region": "North"}}


def in_two_files(form, path, days, cases, deaths):
    files = []
    for name, values in (("cases", cases), ("deaths", deaths)):
        rows = [[form.date(day), form.number(value)] for day, value in zip(days, values, strict=True)]
        files.append(form.save(path.with_name(name), [form.header("date"), form.header(name)], rows))
    return {"file": files, "time": "date"}


def as_totals(form, path, days, cases, deaths):
    cases[:], deaths[:] = ([value or 0 for value in values] for values in (cases, deaths))
    totals = (list(itertools.accumulate(values)) for values in (cases, deaths))
    return as_rows(form, path, days, *totals) | {"convert": "cumulative-to-new", "baseline": 0}


def as_line_list(form, path, days, cases, deaths):
    cases[:] = [1, *((value or 0) % 4 for value in cases[1:-1]), 2]
    deaths[:] = [1, *((value or 0) % (count + 1) for value, count in zip(deaths[1:], cases[1:], strict=True))]
    rows = [
        [f"P{day:%j}-{number}", form.date(day), "died" if number < dead else "recovered"]
        for day, count, dead in zip(days, cases, deaths, strict=True)
        for number in range(count)
    ]
    file = form.save(path, [*map(form.header, ("id", "onset_date", "outcome"))], rows)
    return {"file": file, "layout": "line-list", "columns": {"deaths": {"where": {"outcome": "died"}}}}


LAYOUTS = [
    as_rows,
    in_three_columns,
    long_by_region,
    column_per_region,
    dates_as_columns,
    in_two_files,
    as_totals,
    as_line_list,
]


def check_counts(data):
    observations = {"cases": "poisson(count(I) + 1)", "deaths": "poisson(count(I) + 1)"}
    return hc.check(hc.Model(states=["S", "I"], population={"size": 10**10}, data=data, observations=observations)).data


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_counts(layout, seed, tmp_path):
    rng = random.Random(f"{layout.__name__} {seed}")
    first, form = dt.date(1995, 1, 1) + dt.timedelta(days=rng.randrange(11_000)), Form(rng)
    days = [first + dt.timedelta(days=number) for number in range(rng.choice([3, 8, 40]))]
    cases, deaths = random_counts(rng, days), random_counts(rng, days)
    data = layout(form, tmp_path / "counts", days, cases, deaths)
    expected = {"time": [day.isoformat() for day in days], "cases": cases, "deaths": deaths}
    assert read(lambda given: check_counts(data | given), form) == expected


@pytest.mark.parametrize("seed", range(40))
def test_weeks_and_plain_numbers(seed, tmp_path):
    rng = random.Random(seed)
    form, calendar = Form(rng), rng.choice(["iso-week", "mmwr-week", "number"])
    # Each of these winters has a week 53 in one calendar or in both.
    sunday = dt.date.fromisocalendar(rng.choice([2008, 2009, 2014, 2015, 2020]), rng.randrange(45, 53), 7)
    ends = [sunday + dt.timedelta(weeks=number, days=-(calendar == "mmwr-week")) for number in range(12)]
    weeks = [mmwr_week(end) if calendar == "mmwr-week" else end.isocalendar()[:2] for end in ends]
    pattern = rng.choice(["{}{:02}", "{}-{:02}", "{}-W{:02}", "{}W{}", None])
    times = [[pattern.format(*week)] if pattern else list(week) for week in weeks]
    headers, expected = ["week"] if pattern else ["year", "week"], [end.isoformat() for end in ends]
    if calendar == "number":
        times, headers, expected = [[number] for number in range(12)], ["week"], list(range(12))
    elif calendar == "mmwr-week" and pattern and "W" in pattern:
        headers = ["MMWR week"]  # otherwise this is ISO's notation
    form.settings["dates"], cases = calendar, random_counts(rng, ends)
    rows = [[*time, form.number(count), 0] for time, count in zip(times, cases, strict=True)]
    data = {"file": form.save(tmp_path / "weeks", [*headers, "cases", "deaths"], rows), "time": headers}
    assert read(lambda given: check_counts(data | given), form) == {
        "time": expected,
        "cases": cases,
        "deaths": [0] * 12,
    }


@pytest.mark.parametrize("seed", range(40))
def test_populations_and_edges(seed, tmp_path):
    rng = random.Random(seed)
    form, size = Form(rng), rng.choice([4, 30])
    ids = [rng.choice(["{:03}", "p{}", "{}"]).format(number) for number in range(1, size + 1)]
    ages = [rng.randrange(4000) / rng.choice([1, 8, 100]) for _ in ids]
    roles = [rng.choice(["crew", "first class", form.word]) for _ in ids]
    rows = [[name, form.number(age), role] for name, age, role in zip(ids, ages, roles, strict=True)]
    people = form.save(tmp_path / "people", [*map(form.header, ("id", "age", form.word))], rows, shuffle=False)
    weights = np.zeros((size, size))
    for one, other in rng.sample(list(itertools.combinations(range(size), 2)), size):
        weights[one, other] = rng.randrange(1, 20_000) / 4
    pairs = [(ids[one], ids[other], form.number(float(weights[one, other]))) for one, other in np.argwhere(weights)]
    edges = form.save(tmp_path / "edges", [*map(form.header, ("from", "to", "minutes"))], pairs)

    def build(given):
        population = {"file": people, "id": "id", "columns": {"role": form.word}, **given}
        contacts = {"edges": edges, "weight": "minutes", **given}
        return hc.Model(states=["S"], population=population, contacts=contacts, derived={"older": "age + 1"})

    model = read(build, form)
    assert model.population.ids.tolist() == ids
    assert (model.population.column("age").tolist(), model.population.column("role").tolist()) == (ages, roles)
    assert (model.contacts.network.matrices[0].toarray() == weights + weights.T).all()
