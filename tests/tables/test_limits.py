"""Past each limit, the refusal comes before the memory is asked for."""

import bz2
import gzip
import lzma
import tracemalloc
import zipfile

import numpy as np
import pytest
from support import sir

import headcount as hc
from headcount.engine import memory
from headcount.tables import limits, read_table
from headcount.tables.formats.unpacking import read_bytes


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_file_is_unpacked_only_up_to_the_limit(write, compress):
    assert read_table(write(compress(b"n\n5\n"))).numbers("n").tolist() == [5]
    with pytest.raises(hc.InputError, match="unpacks to more than 1 MB"):
        read_bytes(write(compress(b"0" * 2**21)), limit=2**20)


def test_archives(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0" * 2**21)
        archive.writestr("b.csv", b"n\n1\n")
    with pytest.raises(hc.InputError, match="unpacks to more than 1 MB"):
        read_bytes(tmp_path / "a.zip", limit=2**20)
    with pytest.raises(hc.InputError, match=r"archive of 2 files \(a\.csv, b\.csv\)"):
        read_table(tmp_path / "a.zip")


def test_files_that_are_too_large(tmp_path, write):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(hc.InputError, match=r"huge\.csv is more than 1 GB"):
        read_table(tmp_path / "huge.csv")
    with pytest.raises(hc.InputError, match=r"model\.toml is more than 4 MB"):
        hc.Model(write("#" * (4 * 2**20 + 1), "model.toml"))


def test_one_far_off_cell(write, tmp_path):
    with pytest.raises(hc.InputError, match="5,002 rows and 50,001 columns"):
        read_table(write("a,b\n" + "1,2\n" * 5000 + "," * 50_000 + "\n"))
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"], book.active["A2"], book.active["XFD1048576"].number_format = "n", 5, "0.0"
    book.save(tmp_path / "formatted.xlsx")
    assert read_table(tmp_path / "formatted.xlsx").numbers("n").tolist() == [5]
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(hc.InputError, match="1,048,576 rows and 16,384 columns"):
        read_table(tmp_path / "stray.xlsx")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": [f"s{number}" for number in range(201)]}, "at most 200"),
        ({"population": {"size": 10**12 + 1}}, "1000000000000"),
        ({"population": {"size": 10**8}, "contacts": {"network": "grid()"}}, "at most 50,000,000 agents"),
        ({"population": {"file": {"id": ["x" * 1001]}, "id": "id"}}, "longer than 1,000 characters"),
        ({"time": {"start": 0, "step": 1e-6}}, "limit is 1,000,000"),
        ({"data": {"file": {"day": [1, 1e9]}, "layout": "line-list"}}, "limit is 1,000,000"),
        ({"derived": {"x": "1+" * 5000 + "1"}}, "longer than 10,000 characters"),
        ({"derived": {"x": "exp(" * 101 + "beta" + ")" * 101}}, "nests more than 100 deep"),
        ({"derived": {f"x{n + 1}": f"x{n} + beta" for n in range(600)} | {"x0": "beta"}}, "nests more than"),
        ({"derived": {f"x{n + 1}": f"x{n} * x{n}" for n in range(60)} | {"x0": "beta"}}, "over 20,000 parts"),
    ],
)
def test_limits_of_a_model(changes, message):
    with pytest.raises(hc.InputError, match=message):
        sir(**changes)


def test_a_long_sum_is_not_nesting():
    model = sir(derived={"x": "beta" + " + beta - 1" * 400})
    assert model.quantities(np.array([0.5, 0.6]))["x"] == pytest.approx(401 * 0.5 - 400)


@pytest.mark.parametrize(("kinds", "each", "runs"), [(1, 100, 200), (400, 100, 1), (20_000, 1, 1)])
def test_the_estimate_of_a_simulations_memory_is_near_what_it_allocates(kinds, each, runs):
    people = {"file": {"risk": np.linspace(0, 1, kinds), "n": [each] * kinds}, "count": "n"}
    model = sir(population=people, transitions={"S -> I": {"rate": "risk * share(I)"}, "I -> R": {"rate": 0.1}})
    hc.simulate(model, steps=1, seed=1, workers=1)
    tracemalloc.start()
    hc.simulate(model, steps=300, runs=runs, seed=1, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < memory.footprint(model).simulating(300, runs, at_once=runs) / peak < 2


def test_a_run_that_would_not_fit_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**16)
    with pytest.raises(hc.InputError, match=r"would need about .* and this computer has 64 kB"):
        hc.check(sir(), out=tmp_path)
