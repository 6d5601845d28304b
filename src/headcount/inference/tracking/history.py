"""The filtering history: what a track has found so far, and the figures that describe a quantity at one step."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

FORECAST, FILTERED, SMOOTHED = range(3)
KINDS = ("forecast", "filtered", "smoothed")
LEVELS = {"q5": 0.05, "q16": 0.16, "q84": 0.84, "q95": 0.95}
# The last is the weight that the others give to a regression on free runs, beside the particles.
FIGURES = ("mean", "sd", *LEVELS, "regressed")
MEAN, SD, QUANTILES, REGRESSED = 0, 1, slice(2, 2 + len(LEVELS)), -1


@dataclass(frozen=True)
class TrackSettings:
    seed: int
    particles: int
    lag: int
    resampling: str


@dataclass
class History:
    """All that a run needs to go on but the particles' own states. Its arrays are replaced, and never changed."""

    log_weight: np.ndarray
    loglik: float = 0.0
    # The steps with unequal weights since the particles were last resampled.
    waited: int = 0
    # For each step: [kind, name, figure], the effective sample size, whether it began by resampling, and the
    # particles lost to faults with the mark of one.
    figures: list[np.ndarray] = field(default_factory=list)
    ess: list[float] = field(default_factory=list)
    resampled: list[bool] = field(default_factory=list)
    faults: list[tuple[int, int]] = field(default_factory=list)
    # The effective number of distinct ancestors, `lag` steps back.
    ancestors: list[float] = field(default_factory=list)
    # For the last `lag` + 1 steps: [particle, name], and each particle's parent, or none if it is its own.
    values: list[np.ndarray] = field(default_factory=list)
    parents: list[np.ndarray] = field(default_factory=list)
    # Now and then, [steps of hindsight, name]: the variance of one step's values.
    hindsight: list[np.ndarray] = field(default_factory=list)
    # By their first step, the cells from which free runs may yet start.
    launches: dict[int, np.ndarray] = field(default_factory=dict)

    def copy(self) -> History:
        """One that later steps leave as it is."""
        containers = {name: value.copy() for name, value in vars(self).items() if isinstance(value, list | dict)}
        return replace(self, **containers)  # type: ignore[arg-type]

    def pruned(self) -> History:
        """Without the earlier particles that have no descendant, which can never matter again."""
        history, alive = self.copy(), None
        for index in reversed(range(len(self.values))):
            parents = self.parents[index]
            if alive is not None:
                history.values[index] = self.values[index].take(alive, axis=0)
                parents = parents[alive] if len(parents) else parents
            if len(parents):
                # Parents are in rising order.
                is_new = np.diff(parents, prepend=-1) > 0
                alive, history.parents[index] = parents[is_new], np.cumsum(is_new, dtype=np.int32) - 1
        return history

    def lineages(self, chosen: np.ndarray) -> list[np.ndarray]:
        """These particles, and their ancestors at each step back that is still held."""
        lines = [chosen]
        for parents in self.parents[:0:-1]:
            lines.append(parents.take(lines[-1]) if len(parents) else lines[-1])
        return lines

    def set_figures(self, step: int, kind: int, figures: np.ndarray) -> None:
        self.figures[step] = self.figures[step].copy()
        self.figures[step][kind] = figures


def effective_number(line: np.ndarray) -> float:
    """Of distinct particles in a sample."""
    return float(len(line) ** 2 / (np.bincount(line - line[0]) ** 2).sum())


def describe(values: np.ndarray) -> np.ndarray:
    """[name, figure], from a sample as [particle, name]."""
    values = np.ascontiguousarray(values.T)
    places = [round(level * (values.shape[1] - 1)) for level in LEVELS.values()]
    with np.errstate(invalid="ignore"):
        moments = values.mean(axis=1, dtype=float), values.std(axis=1, dtype=float)
    return np.column_stack([*moments, np.sort(values, axis=1)[:, places], np.zeros(len(values))])
