"""Tables of figures as a person reads them."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd


def as_text(table: pd.DataFrame, labels: list[str], formats: Mapping[str, str]) -> pd.DataFrame:
    """The `labels`, and then each formatted column that holds anything."""
    columns = {
        name: table[name].map(form.format).where(table[name].notna(), "-")
        for name, form in formats.items()
        if table[name].notna().any()
    }
    return table[labels].assign(**columns)
