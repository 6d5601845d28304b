import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import SHARED, Z, needs_shared

import headcount as hc

IDS = ["a", "007", "7", "d"]
MATRIX = np.array([[0, 2, 0, 0], [2, 0, 0.5, 0], [0, 0.5, 0, 0], [0, 0, 0, 0]])


def on(contacts, population=None, **keys):
    population = population or {"file": {"id": IDS}, "id": "id"}
    transitions = {"S -> I": {"rate": "share(I)"}}
    return hc.Model(states=["S", "I"], population=population, contacts=contacts, transitions=transitions, **keys)


def matrix(model, step=1):
    network = model.contacts.network
    return network.matrices[network.snapshots(step)[step]].toarray()


def edges(*rows):
    return pd.DataFrame(rows, columns=["one", "other", "w"])


@pytest.mark.parametrize(
    "contacts",
    [
        {"edges": edges(("a", "007", 2), ("7", "007", 0.5)), "weight": "w"},
        {"edges": edges(("a", "007", 2), ("007", "a", 2), ("7", "007", 0.5), ("007", "7", 0.5)), "weight": "w"},
        {"edges": edges(("a", "007", 1.5), ("007", "a", 0.5), ("7", "007", 0.5), ("d", "d", 1)), "weight": "w"},
        {"edges": edges(("a", "007", 2), ("7", "007", 0.5))[["w", "one", "other"]], "weight": "w"},
        nx.Graph([("7", "007", {"weight": 0.5}), ("a", "007", {"weight": 2})]),
        sparse.csr_matrix(MATRIX),
        {"edges": MATRIX},
    ],
)
def test_every_form_gives_the_same_network(contacts):
    assert (matrix(on(contacts)) == MATRIX).all()


def test_repeats_without_weights_count_once_unless_summed():
    repeated = edges(("a", "d", 0), ("a", "d", 0))[["one", "other"]]
    assert matrix(on({"edges": repeated}))[0, 3] == 1
    assert matrix(on({"edges": repeated, "combine": "sum"}))[0, 3] == 2


def test_agents_without_ids_are_numbered_from_0_or_1():
    assert (matrix(on(nx.path_graph(3), {"size": 3})) == matrix(on(nx.path_graph([1, 2, 3]), {"size": 3}))).all()


def test_an_edge_acts_in_the_step_that_ends_at_or_after_its_time():
    timed = edges(("a", "d", "2020-03-02"), ("a", "7", "2020-03-02 09:00"), ("7", "d", "2020-03-01"))
    model = on({"edges": timed, "time": "w"}, time={"start": "2020-03-01"})
    assert [np.argwhere(np.triu(matrix(model, step))).tolist() for step in (1, 2, 3)] == [[[0, 3]], [[0, 2]], []]
    assert any("left out 1 edges at or before" in note for note in model.notes)
    cycling = on({"edges": timed, "time": "w", "cycle": True}, time={"start": "2020-03-01"})
    assert (matrix(cycling, 3) == matrix(model, 1)).all()


@pytest.mark.parametrize(
    ("contacts", "expected"),
    [
        ({"edges": edges(("a", "07", 1))}, "no agent has the id '07'"),
        ({"edges": edges(("a", "d", -1)), "weight": "w"}, "negative"),
        ({"edges": np.triu(MATRIX)}, "not symmetric"),
        ({"edges": np.eye(3)}, "each of the 4 agents"),
        (nx.DiGraph([("a", "d")]), "to_undirected"),
        ({"network": "smallworld(2, 0.1)"}, "'small_world'"),
        ({"network": "small_world(2)"}, r"small_world\(degree, rewire, seed\)"),
        ({"network": "grid(3)"}, "do not fill rows"),
        ({"network": "grid()", "within": "id"}, "only one of"),
        ({"weight": "w"}, "Add edges"),
    ],
)
def test_mistakes(contacts, expected):
    with pytest.raises(hc.InputError, match=expected):
        on(contacts)


def test_a_small_world_is_a_ring_with_some_edges_moved():
    ring = nx.to_numpy_array(nx.watts_strogatz_graph(400, 6, 0))
    assert (hc.networks.small_world(400, 6, 0).toarray() == ring).all()
    moved = hc.networks.small_world(400, 6, 0.25, seed=1).toarray()
    assert (moved.sum(), moved.max(), moved.trace()) == (2400, 1, 0)
    assert abs((moved > ring).sum() / 2 - 300) < Z * np.sqrt(1200 * 0.25 * 0.75)


def test_a_random_network_has_binomial_degrees():
    network = hc.networks.random(20_000, 8, seed=1)
    degrees = network.sum(axis=1)
    assert (network.max(), network.trace()) == (1, 0)
    assert abs(degrees.mean() - 8) < Z * np.sqrt(16 / 20_000)
    assert abs(degrees.var() - 8) < Z * np.sqrt((8 + 2 * 64) / 10_000)


def test_a_grid_has_eight_neighbours_inside():
    kings = nx.strong_product(nx.path_graph(3), nx.path_graph(5))
    assert (hc.networks.grid(15, 5).toarray() == nx.to_numpy_array(kings, sorted(kings))).all()
    assert (hc.networks.grid(25, wrap=True).sum(axis=1) == 8).all()


def test_the_mean_field_on_a_network():
    model = on({"edges": MATRIX}, initial={"I": {"probability": "0.5 * (id == 'a')"}})
    assert hc.simulate(model, steps=1, mean_field=True)["I"].tolist() == pytest.approx([0.5, 1.5 - np.exp(-0.4)])


@needs_shared
def test_the_real_school_and_hospital():
    data = SHARED / "data"
    pupils = {"file": data / "metadata_primaryschool.txt", "names": ["id", "class", "sex"], "id": "id"}
    school = matrix(on({"edges": data / "primaryschool_edges_derived.csv", "weight": "n_20s_contacts"}, pupils))
    assert (len(school), (school > 0).sum() // 2, school[0, 1]) == (242, 8317, 27)
    file, names = data / "detailed_list_of_contacts_Hospital.dat", ["second", "a", "b", "role_a", "role_b"]
    rows = pd.read_csv(file, sep="\t", names=names)
    contacts = {"edges": file, "names": names, "time": "second", "time_unit": "second", "combine": "sum"}
    ward = on(contacts, {"file": {"id": np.unique(rows[["a", "b"]])}, "id": "id"}, time={"step": "1 hour"})
    assert matrix(ward).sum() / 2 == (rows["second"] <= 3600).sum()
    assert sum(part.sum() for part in ward.contacts.network.matrices) / 2 == len(rows)
