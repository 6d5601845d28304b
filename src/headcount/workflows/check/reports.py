"""How a series of reports was understood."""

from __future__ import annotations

from typing import Any

import numpy as np

from headcount.model import Model
from headcount.model.data.spacing import absent_steps, usual_gap
from headcount.phrases import list_some


def summarise_reports(model: Model, name: str) -> dict[str, Any]:
    """How many there are, their first and last time, their usual spacing, and the times that lack one."""
    reports, clock = model.reports, model.clock
    steps, _ = reports.reported(name)
    first, last = clock.labels(steps[[0, -1]]) if len(steps) else (None, None)
    spacing = clock.span(usual_gap(clock, steps)) if len(steps) > 1 else None
    empty = np.setdiff1d(reports.steps, steps)
    # Beside a daily column, a weekly one is empty in most rows without lacking anything.
    outside = empty[(empty < steps[0]) | (empty > steps[-1])] if len(steps) else empty
    missing = clock.labels(np.union1d(absent_steps(clock, steps), outside))
    return {"count": len(steps), "first": first, "last": last, "spacing": spacing, "missing": missing}


def describe_reports(model: Model, name: str) -> str:
    reports, summary = model.reports, summarise_reports(model, name)
    (steps, values), missing = reports.reported(name), summary["missing"]
    parts = [f"{name}: {summary['count']:,} report{'s' * (summary['count'] != 1)}"]
    if summary["count"]:
        parts.append(f"from {values.min():,.10g} to {values.max():,.10g}")
    if summary["spacing"]:
        gaps = np.diff(steps)
        parts.append(f"{'mostly ' * bool(gaps.max() > 1.15 * gaps.min())}{summary['spacing']} apart")
    if missing:
        parts.append(f"{len(missing):,} missing ({list_some(list(map(str, missing[:8])), len(missing))})")
    if name in reports.intervals:
        interval, since_last = reports.intervals[name], reports.accumulate or name in reports.differenced
        parts.append(f"each covers {'the time since the last' if since_last else model.clock.span(interval)}")
    return "; ".join(parts)
