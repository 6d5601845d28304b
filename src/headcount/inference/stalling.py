"""Why a fit has hardly any effective draws. Fresh runs at the point that holds it tell the causes apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.search import Searcher
from headcount.inference.target import Points, Target
from headcount.inference.tempering import Population
from headcount.likelihood.advice import against_noise
from headcount.likelihood.choice import Filter

# Chains that never move are worth about one draw each, so this allows for several. These decide only what is said.
STALLED_ESS, REPEATS, MOST_COLLAPSED, FEW_RUNS = 20, 32, 0.8, 200
# An estimate is lucky if its log is this far above the median of repeats: 3 sds where the variance is a sound 0.7.
LUCKY_GAP = 2.5


@dataclass(frozen=True)
class Stall:
    """`point` has the most weight, or held a chain the longest. `outcomes` are those of all the sampling's runs.

    `otherwise` is the method's own account, for when the filter and the search are sound.
    """

    ess: float
    population: Population
    choice: Filter
    point: Points
    outcomes: np.ndarray
    otherwise: str


def stall_warnings(sampler: Searcher, stall: Stall) -> list[str]:
    if stall.ess >= min(STALLED_ESS, sampler.settings.ess / 2):
        return []
    causes = _filter_causes(sampler, stall) if not stall.choice.noiseless else []
    if (power := stall.population.power) < 1:
        causes.append(
            f"The search had taken in the likelihood only to the power {power:.2g} when its half of the budget ran "
            "out, so the draws came from the wrong place. Raise --budget and --resume, which goes on with the search."
        )
    elif not causes and (len(stall.outcomes) < FEW_RUNS):
        causes.append(f"The budget left only {len(stall.outcomes):,} runs for sampling. Raise --budget and --resume.")
    elif not causes and (collapses := _collapses(sampler, stall)):
        causes.append(
            f"{collapses} None does at the best point, so the reports rule out most of the values that were tried. "
            "Narrow the priors to the values that can give those reports."
        )
    return [f"The effective sample size is stuck at {max(stall.ess, 1):.0f}. {' '.join(causes or [stall.otherwise])}"]


def _filter_causes(sampler: Searcher, stall: Stall) -> list[str]:
    likelihood, choice, point = sampler.likelihood, stall.choice, stall.point
    rng = generator(sampler.settings.seed, "stall")
    again, _ = Target(likelihood, choice).evaluate(point.position.repeat(REPEATS, axis=0), rng, sampler.executor)
    dead = np.flatnonzero(np.isinf(again.loglik))
    advice = against_noise(likelihood, choice, compared=sampler.settings.filter == "auto")
    advice += f" This fit had {choice.particles:,} particles, which --resume cannot change."
    collapses = _collapses(sampler, stall)
    if len(dead) > (0 if collapses else REPEATS / 2):
        where = likelihood.describe_collapse(choice, again.values[dead[0]], again.seeds[dead[0]])
        there = f"Even at the best point, {len(dead)} of {REPEATS} fresh runs collapsed."
        return [" ".join(filter(None, [collapses, there, where, advice]))]
    # Both are log posteriors, since a point may have been drawn in a search that began elsewhere than the prior.
    gap = point.log_target()[0] - np.median(again.log_target())
    if not gap > LUCKY_GAP:
        return []
    amount = f"{gap:,.1f}" if np.isfinite(gap) else "far"
    return [
        f"One lucky estimate outweighs the rest: its log likelihood is {amount} above the median of {REPEATS} fresh "
        f"runs at the same values. {advice}"
    ]


def _collapses(sampler: Searcher, stall: Stall) -> str:
    """A sentence, if nearly all runs collapsed."""
    steps = stall.outcomes["collapse"][stall.outcomes["collapse"] >= 0]
    if len(steps) <= MOST_COLLAPSED * len(stall.outcomes):
        return ""
    label = sampler.model.clock.label(int(np.bincount(steps).argmax()))
    return f"{len(steps):,} of {len(stall.outcomes):,} runs collapsed, most often on {label}."
