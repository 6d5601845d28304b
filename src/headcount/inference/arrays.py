"""Indexing and joining a dataclass of arrays as one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np


class Arrays:
    """For a dataclass whose fields are all arrays, with the same leading axes."""

    def take(self, rows: Any) -> Self:
        return type(self)(*(array[rows] for array in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Self], axis: int = 0) -> Self:
        return cls(*(np.concatenate([getattr(part, name) for part in parts], axis) for name in vars(parts[0])))
