"""Units: the sets of cohorts that cannot affect each other, found from what each node's terms add up.

Two cohorts are joined if one's moves read a sum that holds the other, or if one report counts them both. The units are
the connected components of that graph, and the likelihood is the product of theirs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from headcount.model.formulas.expressions import Tally
from headcount.process.description import Process


def find_units(process: Process, only: Sequence[Tally] | None = None) -> np.ndarray:
    """[cohort]: its unit, from 0. With `only`, nothing but those terms of the moves joins cohorts."""
    cohorts, everyone = process.cohorts, np.arange(len(process.cohorts))
    # A link gives some cohorts a label each, and joins those that have the same one.
    links = []
    for tally in process.stages[1].terms if only is None else only:
        for snapshot in np.unique(cohorts.snapshots(process.last_step)):
            _, entries, seen = process.term(tally, snapshot)
            counted = (entries.row, entries.place[0]) if tally.kind == "nearby" else (seen, everyone)
            links.append(np.hstack([counted, (seen, everyone)]))
    for report in process.reports if only is None else ():
        # A drifting value has no condition, and may follow anyone's counts.
        counted_by = np.any([everyone < 0, *(cohorts.members(tally.condition) for tally in report.terms)], axis=0)
        links.append(np.array([0 * everyone, everyone])[:, counted_by])
    units, before = everyone, -everyone - 1
    while (units != before).any():
        before, units = units, units.copy()
        for labels, members in links:
            least = np.full(len(everyone), len(everyone))
            np.minimum.at(least, labels, units[members])
            np.minimum.at(units, units[members], least[labels])
        units = units[units]
    return np.unique(units, return_inverse=True)[1]
