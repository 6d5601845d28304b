"""Files to clean tables: every ordinary form gives the same result, and an ambiguous one a message."""

from headcount.tables.options import ReadOptions
from headcount.tables.reading import Source, read_table
from headcount.tables.series import TimeSeries
from headcount.tables.table import Table
from headcount.tables.times import format_time, parse_time
from headcount.tables.writing import read_written_csv, write_csv

__all__ = [
    "ReadOptions",
    "Source",
    "Table",
    "TimeSeries",
    "format_time",
    "parse_time",
    "read_table",
    "read_written_csv",
    "write_csv",
]
