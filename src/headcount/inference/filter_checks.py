"""Evidence that a filter has misled a run, from fresh runs at the points that it holds.

An unbiased estimate of the likelihood exceeds the truth by a factor e^d with probability at most e^-d (Markov's
inequality). So a filter that lies far below another has failed, and an estimate far above its own repeats was luck.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from headcount.engine.streams import generator
from headcount.inference.target import Points, Target
from headcount.inference.tempering import ParameterParticles, Tempering
from headcount.likelihood.choice import Filter

# Other filters are tried at this many points, a judgement. One is ahead if its log likelihood is higher by this much,
# which by the inequality it is of the truth less than once in 20,000 runs.
RIVAL_CHECKS, RIVAL_LEAD = 8, 10.0
# An estimate is lucky if its log is this far above the median of repeats: 3 sds where the variance is a sound 0.7.
LUCKY_GAP = 2.5


def higher_filter(tempering: Tempering, tempered: ParameterParticles, rivals: Sequence[Filter]) -> Filter | None:
    """A rival that shows the points' filter to have failed. Each takes `RIVAL_CHECKS` runs.

    Far out in the prior every filter is low, so only the better half of the points have a say.
    """
    rng = generator(tempering.seed, "rivals", tempered.stage)
    sample = tempered.points.take(rng.permutation(len(tempered.points))[:RIVAL_CHECKS])
    best, most = None, RIVAL_LEAD
    for rival in rivals:
        theirs = tempering.target(rival, tempered.reference).evaluate(sample.position, rng)[0].loglik
        better_half = np.argsort(-np.maximum(theirs, sample.loglik))[: len(sample) // 2]
        if (lead := float(np.median((theirs - sample.loglik)[better_half]))) > most:
            best, most = rival, lead
    return best


def luck(target: Target, point: Points, repeats: int, rng: np.random.Generator) -> tuple[float, Points]:
    """How far the point's log estimate is above the median of fresh runs there, and those runs."""
    again, _ = target.evaluate(point.position.repeat(repeats, axis=0), rng)
    # Both are log posteriors, since the point may have been tempered from a reference other than the prior.
    return point.log_target()[0] - np.median(again.log_target()), again
