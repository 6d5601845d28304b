"""Results as a notebook shows them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd


def result_html(title: str, warnings: Iterable[str], tables: Mapping[str, pd.DataFrame], *, index: bool = True) -> str:
    """The warnings come before any figure. All text is escaped."""
    parts = [f"<p><strong>{escape(title)}</strong></p>"]
    parts += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in warnings]
    for heading, table in tables.items():
        shown = table.to_html(index=index, float_format="{:.4g}".format, border=0, max_rows=60, escape=True)
        parts.append(f"<p>{escape(heading)}</p>{shown}")
    return "".join(parts)
