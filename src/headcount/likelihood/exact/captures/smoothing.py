"""Where each marked individual was on each occasion, given its whole history."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from headcount.engine.captures.chances import Individual, at
from headcount.model.captures import Captures


def smooth(
    individual: Individual, captures: Captures, kind: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One individual's chances, and one joint draw of the numbers, as [run, history, step, state].

    Both are 0 before the first capture and after a loss. The histories must be possible at these values.
    """
    chances, runs = individual.chances(values), np.arange(len(values))[:, None]
    starting = np.nan_to_num(individual.starting(chances))

    def moving(step: int) -> np.ndarray:
        return matrices_at(min(step, chances.moves.shape[1] - 1))

    @lru_cache(1)
    def matrices_at(step: int) -> np.ndarray:
        """A row that makes no sense is one that nobody in the study faces."""
        matrices = individual.moving(chances, step)
        return at(np.where(np.isnan(matrices), np.eye(len(individual.chart)), matrices), runs, 0, kind)

    filtered = [np.zeros((len(values), len(kind), len(individual.chart)))]
    for step in range(captures.occasions):
        ahead = np.einsum("rhi,rhij->rhj", filtered[-1], moving(step))
        code = np.clip(captures.codes[:, step], 0, individual.code_count - 1)
        fits = np.nan_to_num(at(chances.codes, runs, step, kind, slice(None), code))[..., individual.state_of]
        ahead = _shares(np.where(captures.compared[:, step, None], ahead * fits, ahead))
        filtered.append(np.where((captures.first == step)[:, None], at(starting, runs, step, kind), ahead))

    chance = filtered.pop()
    number = rng.multinomial(captures.counts, _shares(chance))
    found = np.zeros((2, len(values), len(kind), captures.occasions, len(individual.model.states)))
    for step in reversed(range(captures.occasions)):
        in_study = (captures.first <= step) & (step <= captures.end)
        found[:, :, :, step] = np.array([chance, number]) @ individual.chart.membership * in_study[:, None]
        came_from = _shares(filtered.pop()[..., None, :] * moving(step).swapaxes(-1, -2))
        chance = np.einsum("rhj,rhji->rhi", chance, came_from)
        number = np.einsum("rhji->rhi", rng.multinomial(number, came_from))
    return found[0], found[1]


def _shares(weights: np.ndarray) -> np.ndarray:
    total = np.einsum("...i->...", weights)[..., None]  # on so short an axis, far faster than a sum
    return weights / np.where(total > 0, total, 1)
