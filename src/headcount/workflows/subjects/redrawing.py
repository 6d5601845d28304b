"""Hidden paths for draws whose own cannot be had: those of a format 1 fit, or of a checkpoint from another filter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from headcount.engine.progress import Progress
from headcount.errors import InputError, RunError
from headcount.inference.fresh_paths import precise_filter, surviving_runs
from headcount.likelihood.counts import Likelihood
from headcount.likelihood.simulated.failures import with_stand_ins
from headcount.parallel.executor import Executor
from headcount.results.hidden.runs import HiddenRuns


def redraw(
    runs: HiddenRuns, likelihood: Likelihood, reason: str, seed: int, executor: Executor, progress: Progress
) -> tuple[HiddenRuns, list[str], list[str]]:
    """Fresh runs at the same values, then notes and warnings. `reason` opens a sentence."""
    progress("Choosing a filter for the hidden paths", 0.0, "")
    try:
        choice = precise_filter(likelihood, runs.values, seed, executor)
        seeds, lost = surviving_runs(likelihood, choice, runs.values, seed, executor, progress)
        if len(lost) > len(seeds) / 2:
            raise RunError(likelihood.describe_collapse(choice, runs.values[lost[0]], seeds[lost[0]]))
    except (RunError, InputError) as error:  # the second is for a filter that needs too much memory
        warning = (
            f"{reason}, and no filter could draw others. {error} The hidden states are runs from step 0 that do not "
            "follow the reports."
        )
        return replace(runs, choice=None, selected=False), [], [warning]
    rows = with_stand_ins(np.setdiff1d(np.arange(len(seeds)), lost), len(seeds))
    how = "exactly" if choice.noiseless else f"by the {choice.name} filter with {choice.particles:,} particles"
    warning = f"No hidden path was found for {len(lost):,} of {len(seeds):,} draws, so others stand in for those."
    note = f"{reason}, so fresh ones were drawn {how} at the fit's parameter values."
    return HiddenRuns(choice, runs.values[rows], seeds[rows], True), [note], [warning] * bool(len(lost))
