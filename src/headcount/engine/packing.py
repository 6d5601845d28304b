"""Named blocks laid end to end in one array."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np


class Packing:
    """`places[name]` has the block's shape, and says where each of its numbers lies."""

    def __init__(self, shapes: Mapping[Any, tuple[int, ...]]) -> None:
        self.size, self.places, self.spans = 0, dict[Hashable, np.ndarray](), dict[Hashable, slice]()
        for name, shape in shapes.items():
            self.spans[name] = span = slice(self.size, self.size + math.prod(shape))
            self.size, self.places[name] = span.stop, np.arange(span.start, span.stop).reshape(shape)

    def pack(self, blocks: Mapping[Any, np.ndarray], batch: tuple[int, ...] = ()) -> np.ndarray:
        """Each block has the axes of `batch` before its own. One that is left out is 0."""
        packed = np.zeros((*batch, self.size))
        for name, block in blocks.items():
            packed[..., self.spans[name]] = np.reshape(block, (*batch, self.places[name].size))
        return packed

    def unpack(self, packed: np.ndarray, name: Hashable) -> np.ndarray:
        """From the last axis."""
        return packed[..., self.spans[name]].reshape(*packed.shape[:-1], *self.places[name].shape)
