"""A Parquet file as a mapping of names to columns."""

from __future__ import annotations

import io
import json
from typing import Any

import numpy as np
import pandas as pd

from headcount.errors import InputError
from headcount.tables.formats.unpacking import refusing
from headcount.tables.limits import check_shape


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(b"PAR1\x15")


def read_parquet(raw: bytes, name: str) -> dict[str, Any]:
    from arro3.core import Table
    from arro3.io import read_parquet as open_batches

    damaged = f"{name} is a damaged or incomplete Parquet file. Fetch it again, or save the data as CSV."
    if not raw.endswith(b"PAR1"):
        raise InputError(damaged)
    with refusing(damaged):
        reader = open_batches(io.BytesIO(raw), batch_size=65_536)
        schema, batches, rows = reader.schema, [], 0
        for batch in reader:
            rows += batch.num_rows
            check_shape(name, rows, batch.num_columns)
            batches.append(batch)
        table = Table.from_batches(batches, schema=schema)
        columns = _counted_index(schema.metadata.get(b"pandas", b"{}"), rows)
        for position, header in enumerate(table.column_names):
            header = "index" if header == "__index_level_0__" else header
            columns[header] = _values(table.column(position), schema.field(position).metadata)
        return columns


def _counted_index(description: bytes, rows: int) -> dict[str, Any]:
    """pandas stores an evenly rising index as its start and step alone."""
    indexes = json.loads(description).get("index_columns", [])
    return {
        str(index["name"]): index["start"] + index["step"] * np.arange(rows)
        for index in indexes
        if isinstance(index, dict) and index["name"] is not None
    }


def _values(column: Any, metadata: dict[bytes, bytes]) -> Any:
    from arro3.core import DataType

    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
        return [None if count is None else pd.Period(ordinal=count, freq=frequency) for count in column.to_pylist()]
    is_number = DataType.is_integer(column.type) or DataType.is_floating(column.type)
    if is_number and len(column) and not column.null_count:
        return column.to_numpy()
    return column.to_pylist()
