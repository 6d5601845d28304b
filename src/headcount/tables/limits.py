"""How large a table may be. Each limit is checked before the memory is asked for."""

from __future__ import annotations

from headcount.errors import InputError

MAX_FILE_BYTES = 2**30
MAX_CELLS = 100_000_000
MAX_COLUMNS = 100_000
MAX_TEXT_LENGTH = 1000


def describe_bytes(size: float) -> str:
    """A size such as "1.5 GB"."""
    for unit, name in ((2**40, "TB"), (2**30, "GB"), (2**20, "MB")):
        if size >= unit:
            return f"{size / unit:.3g} {name}" if size < 100 * unit else f"{size / unit:,.0f} {name}"
    return f"{max(size / 2**10, 1):,.0f} kB"


def check_size(name: str, size: int, limit: int, *, unpacked: bool = False) -> None:
    if size > limit:
        raise InputError(
            f"{name} {'unpacks to' if unpacked else 'is'} more than {describe_bytes(limit)}, which is the limit. "
            "Check that it is the right file, or save only the part that the model uses."
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{name} reaches over {rows:,} rows and {columns:,} columns, and the limits are {MAX_CELLS:,} cells and "
            f"{MAX_COLUMNS:,} columns. Remove any stray cell far from the data, or save only the part that is used."
        )
