"""Comparing fits."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from headcount.api import Location
from headcount.engine.streams import choose_seed
from headcount.errors import InputError
from headcount.parallel import open_executor
from headcount.report.progress import progress_bar
from headcount.results.comparison import Comparison
from headcount.results.fit import Fit
from headcount.results.loading import load
from headcount.results.storage.folders import claim_file, staged
from headcount.tables import write_csv
from headcount.workflows import compare as workflow


def compare(
    *fits: Fit | Location | Sequence[Fit | Location] | Mapping[str, Fit | Location],
    mean_field: bool = False,
    after: int | None = None,
    out: Location | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    quiet: bool = False,
    force: bool = False,
) -> Comparison:
    """Rank fits to the same data by their evidence, and score how well each predicts one step ahead.

    Give fits or their folders, or a dict of them by name. `mean_field` adds each one's deterministic compartment
    model. The first `after` reporting times (a third) are only learnt from. `out` is a CSV file for the table.
    """

    named = _named(fits)
    if out is not None:
        claim_file(Path(out), force=force)
    seed = choose_seed(next(iter(named.values())).summary["seed"] if seed is None and named else seed)
    with progress_bar(quiet) as progress, open_executor(workers, scheduler) as executor:
        result = workflow.compare(named, mean_field, after, seed, executor, progress)
    if out is not None:
        with staged(Path(out).parent) as scratch:
            write_csv(result.table, scratch / Path(out).name)
    return result


def _named(given: Sequence[Any]) -> dict[str, Fit]:

    pairs: list[tuple[str, Any]] = []
    for item in given:
        group = item if isinstance(item, list | tuple) else [item]
        pairs += item.items() if isinstance(item, Mapping) else [("", one) for one in group]
    named: dict[str, Fit] = {}
    for label, item in pairs:
        fit = load(item) if isinstance(item, str | os.PathLike) else item
        if not isinstance(fit, Fit):
            raise InputError(f"compare takes the results of fit, or their folders, not a {type(fit).__name__}.")
        label = str(label or (fit.summary["title"] if fit is item else item))
        named[f"{label} ({len(named) + 1})" if label in named else label] = fit
    return named
