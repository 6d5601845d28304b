"""Populations and edge lists as they are really saved."""

import numpy as np
import pandas as pd
import pytest

import headcount as hc
from headcount.results.storage.inputs import save_inputs

MEETINGS = {"a": ["007", "7", "007"], "b": ["7", "x", "x"], "ra": ["nurse", "guest", "nurse"], "rb": ["guest"] * 3}


def build(population, contacts=None, **keys):
    return hc.Model(states=["S", "I"], population=population, contacts=contacts or {}, **keys)


def pairs(model):
    ids = model.population.ids
    return {(ids[one], ids[other]) for one, other in np.argwhere(np.triu(model.contacts.network.average.toarray()))}


def test_where_and_columns_choose_and_name():
    rows = {"Area": ["n", "s", "n"], "Age (years)": [5, 6, 70], "People": [10, 99, 20]}
    population = {"file": rows, "count": "people", "where": {"area": "n"}, "columns": {"age": "Age (years)"}}
    model = build(population, initial={"I": {"probability": "age >= 60"}})
    assert hc.simulate(model, steps=0, mean_field=True)[["S", "I"]].to_numpy().tolist() == [[10, 20]]


def test_the_population_of_a_list_of_contacts():
    population = {"file": MEETINGS, "id": ["a", "b"], "columns": {"role": ["ra", "rb"]}}
    model = build(population, {"edges": MEETINGS})
    assert model.population.ids.tolist() == ["007", "7", "x"]
    assert model.population.column("role").tolist() == ["nurse", "guest", "guest"]
    assert len(pairs(model)) == 3
    with pytest.raises(hc.InputError, match=r"row 3: the role of '007' is 'cook', but was 'nurse' at .*row 1"):
        build(population | {"file": MEETINGS | {"ra": ["nurse", "guest", "cook"]}})


@pytest.mark.parametrize("codes", [["007", "7", "8"], ["01", "1", "2"], [2**60, 2**60 + 1, 5]])
def test_codes_that_numbers_would_merge_stay_apart(codes):
    model = build({"file": {"home": codes}}, {"within": "home"}, parameters={"k": {"prior": 1, "by": "home"}})
    assert model.contacts.group.tolist() == [0, 1, 2]
    assert model.parameters.names == tuple(f"k[{code}]" for code in codes)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("11 12\n12 13\n", ["11", "12", "13"]),
        ("ann,bob\nbob,cy\n", ["ann", "bob", "cy"]),
        ("i,j\n1.0,2.0\n2.0,3.0\n", ["1", "2", "3"]),
    ],
)
def test_edge_lists_without_a_header_or_with_float_ids(tmp_path, text, ids):
    (tmp_path / "edges.txt").write_text(text)
    model = build({"file": {"id": ids}, "id": "id"}, {"edges": tmp_path / "edges.txt"})
    assert pairs(model) == {(ids[0], ids[1]), (ids[1], ids[2])}


def test_a_first_row_that_may_be_data_is_never_dropped(tmp_path):
    (tmp_path / "edges.csv").write_text("ann,bobb\nbob,cy\n")
    with pytest.raises(hc.InputError, match="seems to have no header"):
        build({"file": {"id": ["ann", "bob", "cy"]}, "id": "id"}, {"edges": tmp_path / "edges.csv"})
    (tmp_path / "people.csv").write_text("ann,crew\nbob,crew\n")
    with pytest.raises(hc.InputError, match="seems to have no header"):
        build({"file": tmp_path / "people.csv"})


def test_frames_of_every_kind_are_read_and_copied(tmp_path):
    polars = pytest.importorskip("polars")
    columns = {"id": [2**60 + 1, 2], "age": [1.204, 950.0]}
    frames = [
        polars.DataFrame(columns | {"tags": [[1], [2, 3]]}),
        polars.LazyFrame(columns),
        pd.DataFrame(columns).set_index("id")["age"],
        np.array([(2**60 + 1, 1.204), (2, 950)], dtype=[("id", "i8"), ("age", "f8")]),
    ]
    for number, frame in enumerate(frames):
        save_inputs(model := build({"file": frame, "id": "id"}), tmp_path / str(number))
        for people in (model.population, hc.Model(tmp_path / str(number) / "model.toml").population):
            assert (people.ids.tolist(), people.column("age").tolist()) == ([str(2**60 + 1), "2"], columns["age"])
