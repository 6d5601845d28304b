"""The kernels of `bernoulli_sums`, for Python to call."""

from __future__ import annotations

import numpy as np

from headcount.engine import bernoulli_sums as sums
from headcount.engine.compiler.jit import entry
from headcount.engine.streams import seed_stream


@entry
def fill_pmf(chances: np.ndarray, exact: bool, pmf: np.ndarray) -> None:
    if exact:
        sums.exact_pmf(chances, pmf)
    else:
        sums.translated_poisson_pmf(chances, pmf)


@entry
def draw_exactly(
    stream: np.ndarray, seed: np.uint64, chances: np.ndarray, total: int, table: np.ndarray, out: np.ndarray
) -> float:
    """Returns the log probability of the total."""
    seed_stream(stream, seed)
    odds, log_probability = sums.fill_table(chances, total, table)
    for row in range(len(out)):
        sums.exact_draw(stream, chances, total, table, odds, out[row])
    return log_probability


@entry
def draw_by_swaps(
    stream: np.ndarray, seed: np.uint64, chances: np.ndarray, total: int, swaps: int, order: np.ndarray, out: np.ndarray
) -> None:
    seed_stream(stream, seed)
    for row in range(len(out)):
        sums.swap_draw(stream, chances, total, swaps, order, out[row])
