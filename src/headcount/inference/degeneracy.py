"""Stuck chains, and why a fit has hardly any effective draws. Fresh runs where it is held tell the causes apart."""

from __future__ import annotations

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.filter_checks import LUCKY_GAP, luck
from headcount.inference.search import State, TemperedSampler
from headcount.inference.target import Points

# Chains that never move are worth about one draw each, so this allows for several. These decide only what is said.
DEGENERATE_ESS, REPEATS, MOST_COLLAPSED, FEW_RUNS = 20, 32, 0.8, 200
# A chain that stands still this long, and for this share of its length, is stuck. Judgements: at an acceptance of a
# tenth so long a stay has a chance near 1e-7, and lower limits would restart chains that were only slow.
STUCK_STEPS, STUCK_SHARE = 150, 0.15


def longest_stay(accepted: np.ndarray) -> int:
    """The most steps for which any chain of `accepted[chain, draw]` stood still."""
    return max(int(np.diff(np.flatnonzero([True, *chain, True])).max()) - 1 for chain in accepted)


def is_stuck(accepted: np.ndarray) -> bool:
    return longest_stay(accepted) > max(STUCK_STEPS, STUCK_SHARE * accepted.shape[1])


def stuck_warnings(accepted: np.ndarray, remedy: str) -> list[str]:
    stay, length = longest_stay(accepted), accepted.shape[1]
    text = f"A chain was stuck: it stood still for {stay:,} of its {length:,} steps, so one point counts for too much."
    return [f"{text} {remedy}"] if is_stuck(accepted) else []


def degeneracy_warnings(
    sampler: TemperedSampler[State], state: State, ess: float, point: Points, outcomes: np.ndarray, otherwise: str
) -> list[str]:
    """`point` has the most weight, or held a chain the longest. `outcomes` are those of all the sampling's runs.

    `otherwise` is the method's own account, for when the filter and the search are sound.
    """
    if ess >= min(DEGENERATE_ESS, sampler.settings.ess / 2):
        return []
    steps, collapses = outcomes["collapse"][outcomes["collapse"] >= 0], ""
    if len(steps) > MOST_COLLAPSED * len(outcomes):
        label = sampler.model.clock.label(int(np.bincount(steps).argmax()))
        collapses = f"{len(steps):,} of {len(outcomes):,} runs collapsed, most often on {label}."
    causes = [] if state.choice.noiseless else _filter_causes(sampler, state, point, collapses)
    if (power := state.tempered.power) < 1:
        causes.append(
            f"The search had taken in the likelihood only to the power {power:.2g} when its half of the budget ran "
            "out, so the draws came from the wrong place. Raise --budget and --resume, which goes on with the search."
        )
    elif not causes and len(outcomes) < FEW_RUNS:
        causes.append(f"The budget left only {len(outcomes):,} runs for sampling. Raise --budget and --resume.")
    elif not causes and collapses:
        causes.append(
            f"{collapses} None does at the best point, so the reports rule out most of the values that were tried. "
            "Narrow the priors to the values that can give those reports."
        )
    return [f"The effective sample size is stuck at {max(ess, 1):.0f}. {' '.join(causes or [otherwise])}"]


def _filter_causes(sampler: TemperedSampler[State], state: State, point: Points, collapses: str) -> list[str]:
    """`collapses` is a sentence, if nearly all of the sampling's runs collapsed."""
    gap, again = luck(sampler.target(state), point, REPEATS, generator(sampler.settings.seed, "stall"))
    dead, advice = np.flatnonzero(np.isinf(again.loglik)), sampler.against_noise(state)
    advice += f" This fit had {state.choice.particles:,} particles, which --resume cannot change."
    if len(dead) > (0 if collapses else REPEATS / 2):
        where = sampler.likelihood.describe_collapse(state.choice, again.values[dead[0]], again.seeds[dead[0]])
        there = f"Even at the best point, {len(dead)} of {REPEATS} fresh runs collapsed."
        return [" ".join(filter(None, [collapses, there, where, advice]))]
    if not gap > LUCKY_GAP:
        return []
    amount = f"{gap:,.1f}" if np.isfinite(gap) else "far"
    return [
        f"One lucky estimate outweighs the rest: its log likelihood is {amount} above the median of {REPEATS} fresh "
        f"runs at the same values. {advice}"
    ]
