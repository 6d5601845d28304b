"""The m-array, and a posterior predictive check of a fit against it.

m[i, j] counts the individuals released on occasion i and next caught on occasion j. With e the mean of the arrays
replicated from the posterior, [draw, i, j], the Freeman-Tukey discrepancy and its Bayesian p-value are

    D(m) = sum over i, j of (sqrt(m[i, j]) - sqrt(e[i, j]))^2,    p = the share of replicates with D >= D(observed).

One e serves every draw, where the usual check takes each draw's own expectation.
"""

from __future__ import annotations

import numpy as np

from headcount.model.captures import Captures

# Judgements. The first bounds the stored arrays. The second is the p-value that earns a warning: such p-values crowd
# towards 1/2, so it raises few false alarms and misses mild faults.
MOST_OCCASIONS, POOR_FIT = 60, 0.01


def m_array(captures: Captures, run: np.ndarray | None = None, runs: int = 1) -> np.ndarray:
    """[run, step of a release, step of the next capture], given each row's run. It is left empty for a long study."""
    size = captures.occasions * (captures.occasions <= MOST_OCCASIONS)
    row, step = np.nonzero(captures.codes[:, :size] > 0)
    again = np.flatnonzero(row[1:] == row[:-1])
    cells = step[again] * size + step[again + 1] + (0 if run is None else run[row[again]] * size * size)
    return np.bincount(cells, captures.counts[row[again]], runs * size * size).reshape(runs, size, size)


def bayesian_p_value(observed: np.ndarray, repeated: np.ndarray) -> float:
    """Of the repeated studies, those as far from their mean as the real one is, by the Freeman-Tukey distance."""
    distances = ((np.sqrt([observed, *repeated]) - np.sqrt(repeated.mean(axis=0))) ** 2).sum(axis=(1, 2))
    return float(np.mean(distances[1:] >= distances[0]))


def poor_fit_warnings(captures: Captures, repeated: np.ndarray) -> list[str]:
    share = bayesian_p_value(m_array(captures)[0], repeated)
    if share >= POOR_FIT:
        return []
    return [
        f"The model fits the recaptures poorly: {round(share * len(repeated))} of {len(repeated):,} studies simulated "
        "from the fit stray as far from the expected m-array as the real one. Intervals are then too narrow. Look for "
        "transients, trap-shyness, or differences between individuals or occasions."
    ]
