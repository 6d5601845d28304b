"""Capture histories as a prefix tree, in which those that begin alike share their nodes and so the work on them.

P(history) is the product of P(y_t | the codes before it) along its path, and that factor belongs to the node. After a
code that only one compartment can give, the Markov property makes the earlier codes irrelevant, so branches join.
In the Cormack-Jolly-Seber model the tree then grows as the m-array does, with the square of the occasions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from headcount.model.captures import Captures
from headcount.tables.histories.occasions import MAX_CODE, UNSURVEYED

NO_NODE = -1


@dataclass(frozen=True)
class PrefixTree:
    """Nodes are in order of step, and a node's children are together. A root is a first capture."""

    # [node, 4]: its step, its individuals' pattern, its parent or `NO_NODE`, and its code.
    nodes: np.ndarray
    weights: np.ndarray
    # [history, step]: the nodes that each distinct history passes through.
    paths: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        return self.nodes[:, 0]

    def until(self, last_step: int) -> PrefixTree:
        size = int(np.searchsorted(self.steps, last_step, side="right"))
        return PrefixTree(self.nodes[:size], self.weights[:size], self.paths[:, : last_step + 1])

    def along_paths(self, logs: np.ndarray) -> np.ndarray:
        """[run, history]: the sums of `logs[run, node]`."""
        return np.where(self.paths == NO_NODE, 0, logs[:, self.paths]).sum(axis=2)


def build_tree(captures: Captures, pattern: np.ndarray, unambiguous: Sequence[int] = ()) -> PrefixTree:
    """An `unambiguous` code shows the compartment, so those recaptured together with it share all that follows."""
    paths, nodes, size = np.full(captures.codes.shape, NO_NODE), [], 0
    parent = np.full(len(pattern), NO_NODE)
    for step in range(captures.occasions):
        going = np.flatnonzero((captures.first < step) & (step <= captures.end))
        branches = parent[going] * (MAX_CODE + 2) + captures.codes[going, step] - UNSURVEYED
        new = np.flatnonzero(captures.first == step)
        for rows, keys in ((going, branches), (new, pattern[new])):
            _, examples, index = np.unique(keys, return_index=True, return_inverse=True)
            paths[rows, step], rows = size + index, rows[examples]
            nodes.append(
                np.column_stack([np.full(len(rows), step), pattern[rows], parent[rows], captures.codes[rows, step]])
            )
            size += len(rows)
        parent, told = paths[:, step].copy(), going[np.isin(captures.codes[going, step], unambiguous)]
        alike = pattern[told] * (MAX_CODE + 1) + captures.codes[told, step]
        _, examples, index = np.unique(alike, return_index=True, return_inverse=True)
        parent[told] = parent[told[examples[index]]]
    passing = np.broadcast_to(captures.counts[:, None], paths.shape)[paths != NO_NODE]
    return PrefixTree(np.vstack(nodes), np.bincount(paths[paths != NO_NODE], passing), paths)
