"""Likelihoods that compare L simulated histories x with a real one y loosely (Hooten, Wikle and Schwob, 2020).

    pseudo   P(y) = product over t of the share of x with x_t = y_t       equation 5
    abc      P(y) = the share of x with d(x, y) <= width                  equation 6
    kernel   P(y) = the mean over x of exp(-|x - y|^2 / (2 width^2))      equation 7, averaged

Only surveyed occasions after the first capture count. The simple matching distance d is the fraction of them that
differ, and Jaccard's leaves out those on which neither was seen. Real codes are [history, step], and simulated ones
are indicators [path, step, code], with a share for each distinct path.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from headcount.engine.captures.hmm import HiddenMarkov
from headcount.engine.captures.simulation import simulate_paths
from headcount.errors import InputError
from headcount.model.agents.population import label_rows
from headcount.model.captures import Captures

DISCREPANCIES = ("pseudo", "abc", "kernel")
# The width is the paper's threshold for abc. It names none for the kernel, which borrows it. Both bias a posterior
# badly: see "Capture histories" in docs/benchmarks.md.
DISTANCES, USUAL_WIDTH = ("matching", "jaccard"), 0.5
# It bounds memory. Releases simulated together share a stream, so it changes the draws but not their distribution.
PAIRS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Discrepancy:
    """`width` is the largest distance that `abc` accepts, or the sd of the `kernel`."""

    kind: str
    distance: str = DISTANCES[0]
    width: float = USUAL_WIDTH

    @staticmethod
    def named(name: str) -> Discrepancy:
        kind, *options = name.split("+")
        distance = options.pop(0) if kind == "abc" and options and options[0] in DISTANCES else DISTANCES[0]
        if not options:
            return Discrepancy(kind, distance)
        with suppress(ValueError):
            width = float(options[0])
            if len(options) == 1 and (0 <= width <= 1 if kind == "abc" else kind == "kernel" and 0 < width < 1e6):
                return Discrepancy(kind, distance, width)
        raise InputError(
            f"there is no filter called {name!r}. Write pseudo; abc+0.25 or abc+jaccard+0.25, with the largest "
            "distance from 0 to 1; or kernel+0.5, with the sd."
        )

    @property
    def description(self) -> str:
        return {
            "pseudo": "it treats an individual's occasions as independent, which they are not",
            "abc": f"a simulated history counts as a real one within a {self.distance} distance of {self.width:g}",
            "kernel": f"simulated histories count as a real one by a Gaussian kernel with sd {self.width:g}",
        }[self.kind]


def compare(
    discrepancy: Discrepancy, individual: HiddenMarkov, captures: Captures, pattern: np.ndarray, values: np.ndarray,
    simulations: int, rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    """The log of each history's approximate probability, from so many simulations of each pattern and first step."""
    releases = label_rows([pattern, captures.first], len(pattern))
    codes, logs = np.arange(individual.code_count), np.zeros(len(pattern))
    examples = np.unique(releases, return_index=True)[1]
    together = max(PAIRS_AT_ONCE // min(simulations, len(codes) ** min(captures.occasions, 40)), 1)
    for offset in range(0, len(examples), together):
        rows = examples[offset : offset + together]
        sizes, run = np.full(len(rows), simulations), np.zeros(len(rows), np.int64)
        paths = simulate_paths(individual, values[None], run, pattern[rows], captures.first[rows], sizes, rng)
        for release in range(len(rows)):
            real, own = np.flatnonzero(releases == offset + release), paths.release == release
            simulated, shares = (paths.codes[own, :, None] == codes).astype(np.float32), paths.counts[own] / simulations
            for part in np.array_split(real, -(-len(real) * len(shares) // PAIRS_AT_ONCE)):
                logs[part] = _log_chances(discrepancy, captures.codes[part], captures.compared[part], simulated, shares)
    return logs


def _log_chances(
    discrepancy: Discrepancy, real: np.ndarray, compared: np.ndarray, simulated: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """`simulated` is 1 at each [path, step, code] that occurred."""
    gaps = real[:, :, None].astype(float) - np.arange(simulated.shape[2])

    def summed(costs: np.ndarray) -> np.ndarray:
        """[history, path], of the `costs[history, step, code]` over the occasions compared."""
        return np.tensordot((costs * compared[:, :, None]).astype(np.float32), simulated, ((1, 2), (1, 2)))

    with np.errstate(divide="ignore"):
        if discrepancy.kind == "pseudo":
            marginals = np.tensordot(shares, simulated, 1)
            return np.log(np.where(compared, ((gaps == 0) * marginals).sum(axis=2), 1)).sum(axis=1)
        if discrepancy.kind == "kernel":
            return np.logaddexp.reduce(np.log(shares) - summed(gaps**2) / (2 * discrepancy.width**2), axis=1)
        counted = compared.sum(axis=1, keepdims=True)
        if discrepancy.distance == "jaccard":  # occasions on which neither was seen do not count
            counted = summed((real[:, :, None] > 0) | (np.arange(simulated.shape[2]) > 0)).astype(float)
        return np.log((summed(gaps != 0) <= discrepancy.width * counted + 1e-9) @ shares)
