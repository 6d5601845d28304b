"""Where each marked individual was on each occasion, given its whole history: the forward-backward algorithm.

In the symbols of `engine.captures.hmm`, with a_t the filtered distribution of z_t,

    a_t  proportional to  (a_(t-1) Gamma_t) * P_t[:, y_t]
    B_t[j, i] = P(z_(t-1) = i | z_t = j, y up to t - 1)  proportional to  a_(t-1)[i] Gamma_t[i, j]
    s_T = a_T,  s_(t-1) = s_t B_t

where s_t is the smoothed distribution. Backward sampling replaces each product with B_t by multinomial draws, which
moves all who share a history at once. a and s are [run, history, compartment], and B is [run, history, to, from].
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from headcount.engine.captures.hmm import HiddenMarkov, at
from headcount.model.captures import Captures


def forward_backward(
    individual: HiddenMarkov, captures: Captures, pattern: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One individual's chances, and one joint draw of the numbers, as [run, history, step, state].

    Both are 0 before the first capture and after a loss. The histories must be possible at these values.
    """
    chances, runs = individual.chances(values), np.arange(len(values))[:, None]
    initial = np.nan_to_num(individual.initial(chances))

    def moving(step: int) -> np.ndarray:
        return matrices_at(min(step, chances.transition.shape[1] - 1))

    @lru_cache(1)
    def matrices_at(step: int) -> np.ndarray:
        """A row that makes no sense is one that nobody in the study faces."""
        matrices = individual.transition(chances, step)
        return at(np.where(np.isnan(matrices), np.eye(len(individual.chart)), matrices), runs, 0, pattern)

    filtered = [np.zeros((len(values), len(pattern), len(individual.chart)))]
    for step in range(captures.occasions):
        predicted = np.einsum("rhi,rhij->rhj", filtered[-1], moving(step))
        code = np.clip(captures.codes[:, step], 0, individual.code_count - 1)
        seen = np.nan_to_num(at(chances.detection, runs, step, pattern, slice(None), code))[..., individual.state_of]
        predicted = _normalised(np.where(captures.compared[:, step, None], predicted * seen, predicted))
        filtered.append(np.where((captures.first == step)[:, None], at(initial, runs, step, pattern), predicted))

    chance = filtered.pop()
    number = rng.multinomial(captures.counts, _normalised(chance))
    found = np.zeros((2, len(values), len(pattern), captures.occasions, len(individual.model.states)))
    for step in reversed(range(captures.occasions)):
        in_study = (captures.first <= step) & (step <= captures.end)
        found[:, :, :, step] = np.array([chance, number]) @ individual.chart.membership * in_study[:, None]
        backward = _normalised(filtered.pop()[..., None, :] * moving(step).swapaxes(-1, -2))
        chance = np.einsum("rhj,rhji->rhi", chance, backward)
        number = np.einsum("rhji->rhi", rng.multinomial(number, backward))
    return found[0], found[1]


def _normalised(weights: np.ndarray) -> np.ndarray:
    total = np.einsum("...i->...", weights)[..., None]  # on so short an axis, far faster than a sum
    return weights / np.where(total > 0, total, 1)
