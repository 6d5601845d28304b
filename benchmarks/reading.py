"""How reading grows with the rows, and the time to load a million edges. Takes about two minutes.

Each figure is the processor time for `hc.Model` to read and check the files, the least of three tries, or of
as many as the argument says.
"""

import gzip
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import pandas as pd
from arro3.core import Array, DataType, Table
from arro3.io import write_parquet

import headcount as hc

RULES = {"states": ["S", "I"], "transitions": {"S -> I": {"rate": "0.1 * share(I)"}}}
COUNTS = RULES | {"population": {"size": 10**9}, "observations": {"cases": "poisson(entered(I) + 1)"}}
DAYS = pd.date_range("2020-01-01", periods=1000)
rng = np.random.default_rng(1)


def long_table(folder, rows, dates="%Y-%m-%d", **form):
    regions = rows // len(DAYS)
    frame = pd.DataFrame(
        {
            "date": np.repeat(DAYS.strftime(dates), regions),
            "region": np.tile([f"area {number}" for number in range(regions)], len(DAYS)),
            "cases": rng.poisson(200, rows),
            "rate": rng.random(rows).round(3),
        }
    )
    frame.to_csv(folder / "long.csv", index=False, **form)
    return COUNTS | {"data": {"file": folder / "long.csv", "time": "date", "where": {"region": "area 7"}}}


def european_table(folder, rows):
    return long_table(folder, rows, "%d.%m.%Y", sep=";", decimal=",", quoting=1, encoding="utf-16")


def dates_as_columns(folder, cells):
    frame = pd.DataFrame(rng.poisson(200, (cells // len(DAYS), len(DAYS))), columns=DAYS.strftime("%m/%d/%y"))
    frame.rename(index="area {}".format).to_csv(folder / "wide.csv", index_label="region")
    return COUNTS | {"data": {"file": folder / "wide.csv", "combine": "sum"}}


def line_list(folder, rows):
    onsets = np.datetime64("2020-01-01", "s") + rng.integers(86_400 * len(DAYS), size=rows)
    text = pd.DataFrame({"id": np.arange(rows), "onset": onsets}).to_csv(index=False)
    (folder / "cases.csv.gz").write_bytes(gzip.compress(text.encode(), 1))
    return COUNTS | {"data": {"file": folder / "cases.csv.gz", "time": "onset", "layout": "line-list"}}


def population(folder, rows):
    ids = np.char.zfill(np.arange(rows).astype(str), 7)
    pd.DataFrame({"id": ids, "age": rng.uniform(0, 90, rows).round(4)}).to_csv(folder / "people.csv", index=False)
    people = {"file": folder / "people.csv", "id": "id"}
    return RULES | {"population": people, "initial": {"I": {"probability": "age / 1000"}}}


def edge_columns(folder, edges):
    """Ten contacts each, with ids that are text and a weight for each edge."""
    keys = population(folder, edges // 5)
    one, other = np.char.zfill(rng.integers(edges // 5, size=(2, edges)).astype(str), 7).tolist()
    return keys, {"one": one, "other": other, "minutes": rng.exponential(30, edges).round(3)}


def edge_list(folder, edges):
    keys, columns = edge_columns(folder, edges)
    pd.DataFrame(columns).to_csv(folder / "edges.csv", index=False)
    return keys | {"contacts": {"edges": folder / "edges.csv", "weight": "minutes"}}


def parquet_edges(folder, edges):
    keys, columns = edge_columns(folder, edges)
    arrays = {name: Array(columns[name], DataType.string()) for name in ("one", "other")}
    write_parquet(Table.from_pydict(arrays | {"minutes": Array(columns["minutes"])}), folder / "edges.parquet")
    return keys | {"contacts": {"edges": folder / "edges.parquet", "weight": "minutes"}}


CASES = {
    "Long table, rows": long_table,
    "The same in UTF-16, quoted, with semicolons": european_table,
    "Dates as columns, cells": dates_as_columns,
    "Line list with timestamps, gzipped, rows": line_list,
    "Population, rows": population,
    "Weighted edges and their population, CSV": edge_list,
    "Weighted edges and their population, Parquet": parquet_edges,
}


def seconds_to_read(keys):
    began = time.process_time()
    hc.Model(**keys)
    return time.process_time() - began


def main(tries=3):
    common.describe_machine()
    common.row("", "100,000   1,000,000   ratio")
    for label, write in CASES.items():
        times = []
        for size in (100_000, 1_000_000):
            with tempfile.TemporaryDirectory() as folder:
                keys = write(Path(folder), size)
                times.append(min(seconds_to_read(keys) for _ in range(tries)))
        common.row(label, f"{times[0]:5.2f} s   {times[1]:7.2f} s   {times[1] / times[0]:5.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
