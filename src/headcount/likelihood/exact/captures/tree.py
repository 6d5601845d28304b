"""Capture histories as a tree, in which those that begin alike share their nodes and so the work on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from headcount.model.captures import Captures
from headcount.tables.histories.occasions import MAX_CODE, UNSURVEYED

NO_NODE = -1


@dataclass(frozen=True)
class HistoryTree:
    """Nodes are in order of step, and a node's children are together. A root is a first capture."""

    # [node, 4]: its step, its individuals' kind, its parent or `NO_NODE`, and its code.
    nodes: np.ndarray
    weights: np.ndarray
    # [history, step]: the nodes that each distinct history passes through.
    paths: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        return self.nodes[:, 0]

    def until(self, last_step: int) -> HistoryTree:
        size = int(np.searchsorted(self.steps, last_step, side="right"))
        return HistoryTree(self.nodes[:size], self.weights[:size], self.paths[:, : last_step + 1])

    def along_paths(self, logs: np.ndarray) -> np.ndarray:
        """[run, history]: the sums of `logs[run, node]`."""
        return np.where(self.paths == NO_NODE, 0, logs[:, self.paths]).sum(axis=2)


def grow_tree(captures: Captures, kind: np.ndarray, telling: Sequence[int] = ()) -> HistoryTree:
    """A recapture with a `telling` code shows the compartment, so those caught together share all that follows."""
    paths, nodes, size = np.full(captures.codes.shape, NO_NODE), [], 0
    parent = np.full(len(kind), NO_NODE)
    for step in range(captures.occasions):
        going = np.flatnonzero((captures.first < step) & (step <= captures.end))
        branches = parent[going] * (MAX_CODE + 2) + captures.codes[going, step] - UNSURVEYED
        new = np.flatnonzero(captures.first == step)
        for rows, keys in ((going, branches), (new, kind[new])):
            _, examples, index = np.unique(keys, return_index=True, return_inverse=True)
            paths[rows, step], rows = size + index, rows[examples]
            nodes.append(
                np.column_stack([np.full(len(rows), step), kind[rows], parent[rows], captures.codes[rows, step]])
            )
            size += len(rows)
        parent, told = paths[:, step].copy(), going[np.isin(captures.codes[going, step], telling)]
        alike = kind[told] * (MAX_CODE + 1) + captures.codes[told, step]
        _, examples, index = np.unique(alike, return_index=True, return_inverse=True)
        parent[told] = parent[told[examples[index]]]
    passing = np.broadcast_to(captures.counts[:, None], paths.shape)[paths != NO_NODE]
    return HistoryTree(np.vstack(nodes), np.bincount(paths[paths != NO_NODE], passing), paths)
