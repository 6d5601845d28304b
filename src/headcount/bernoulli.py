"""The Poisson-binomial and conditional Bernoulli distributions."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from headcount.arguments import one_of, whole_number
from headcount.engine.bernoulli_entries import draw_by_swaps, draw_exactly, fill_pmf
from headcount.engine.streams import choose_seed, generator, new_stream, run_seeds
from headcount.errors import InputError

MAX_TABLE = 2**28


def poisson_binomial_pmf(p: Any, method: Literal["exact", "translated"] = "exact") -> np.ndarray:
    """The probabilities that independent events with chances `p` number 0, 1, ..., `len(p)`.

    "exact" takes n² operations. "translated" takes n, with an error that falls as the variance grows.
    """
    chances = _chances(p)
    pmf = np.zeros(len(chances) + 1)
    fill_pmf(chances, one_of("method", method, ("exact", "translated")) == "exact", pmf)
    return pmf


def conditional_bernoulli(
    p: Any,
    total: int,
    size: int | None = None,
    *,
    method: Literal["exact", "swap"] = "exact",
    swaps: int | None = None,
    seed: int | None = None,
) -> np.ndarray:
    """Which of the events happened, given that `total` did: one row of truths, or `size` rows.

    "swap" is approximate: a Markov chain of `swaps` moves for each row, by default about 2 n log n.
    """
    chances = _chances(p)
    total = whole_number("total", total, int((chances == 1).sum()), int((chances > 0).sum()))
    out = np.zeros((1 if size is None else whole_number("size", size, 0), len(chances)), bool)
    start = new_stream(), run_seeds(generator(choose_seed(seed)), 1)[0]
    if one_of("method", method, ("exact", "swap")) == "exact":
        draw_exactly(*start, chances, total, _table(chances, total), out)
    else:
        moves = -1 if swaps is None else whole_number("swaps", swaps, 0)
        draw_by_swaps(*start, chances, total, moves, np.zeros(len(chances), np.int64), out)
    return out[0] if size is None else out


def conditional_bernoulli_logpmf(happened: Any, p: Any) -> float:
    """The log probability of exactly these events, given their number."""
    chances, happened = _chances(p), np.asarray(happened, bool)
    if happened.shape != chances.shape:
        raise InputError(f"give one truth for each of the {len(chances):,} chances, not {happened.shape}.")
    own, total = np.where(happened, chances, 1 - chances), int(happened.sum())
    if not own.all():
        return -np.inf
    nothing = np.zeros((0, len(chances)), bool)
    return float(
        np.log(own).sum() - draw_exactly(new_stream(), np.uint64(0), chances, total, _table(chances, total), nothing)
    )


def _chances(p: Any) -> np.ndarray:
    chances = np.array(p, float)
    if chances.ndim != 1 or not ((chances >= 0) & (chances <= 1)).all():
        raise InputError("p must be a list of probabilities, each from 0 to 1.")
    return chances


def _table(chances: np.ndarray, total: int) -> np.ndarray:
    if (len(chances) + 1) * (total + 1) > MAX_TABLE:
        raise InputError(f'the exact table would hold over {MAX_TABLE:,} numbers. Use method="swap".')
    return np.zeros((len(chances) + 1, total + 1))
