"""Which kind of data a model file has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from headcount.model.kinds.base import FileData
from headcount.model.kinds.counts import CountData
from headcount.model.kinds.histories import HistoryData


def kind_of(section: Mapping[str, Any]) -> type[FileData]:
    """From the keys of `[data]`. A model with no data is one of counts."""
    return CountData if section.get(HistoryData.key) is None else HistoryData
