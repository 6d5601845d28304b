"""The stages of reading a series, put together without a model."""

from collections.abc import Collection, Mapping, Sequence

from headcount.tables import ReadOptions, Source, TimeSeries
from headcount.tables.corrections import Policies, correct
from headcount.tables.merging import merge
from headcount.tables.opening import Wanted, all_headers, open_tables, require_where, time_tables
from headcount.tables.options import DEFAULTS
from headcount.tables.series import require_one_kind, stack_period


def read_series(
    sources: Sequence[Source],
    *,
    time: str | Sequence[str] | None,
    columns: Mapping[str, str],
    counts: Collection[str] = (),
    optional: Collection[str] = (),
    where: Mapping[str, object] | None = None,
    first: object = None,
    last: object = None,
    combine: str | None = None,
    options: ReadOptions = DEFAULTS,
) -> TimeSeries:
    """Read `columns`, a map from our names to headers, for the rows that `where`, `first` and `last` keep."""
    required = [header for name, header in columns.items() if name not in optional]
    wanted = Wanted(required, list(columns.values()), time=time, where=where or {})
    tables = open_tables(sources, wanted, options)
    require_where(tables, wanted.where)
    timed = time_tables(tables, wanted)
    require_one_kind(timed)
    rows = stack_period(timed, first, last)
    found = {
        name: correct(merge(rows, header, name in counts, combine), Policies(), counts=name in counts)
        for name, header in columns.items()
        if rows.has(header)
    }
    return TimeSeries.join([rows.times], found, all_headers(tables), [note for table in tables for note in table.notes])
