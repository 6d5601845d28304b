"""Running a study's replicates, in any order, and keeping those that are done."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from headcount.engine.progress import Progress
from headcount.errors import RunError
from headcount.parallel.executor import Executor
from headcount.results.storage.checkpointer import Checkpointer, Store, require_unchanged
from headcount.results.storage.snapshots import Snapshot, write_snapshot
from headcount.results.storage.summary import new_summary
from headcount.results.study import Study
from headcount.workflows.study.design import Cell
from headcount.workflows.study.recovery import recovery_table, replicates_table, study_warnings
from headcount.workflows.study.replicates import Begun, Replicate, run_replicate
from headcount.workflows.subjects import subject_of


@dataclass(frozen=True)
class State:
    done: tuple[Replicate, ...]
    begun: tuple[Begun, ...] = ()


def study(
    models: Mapping[str, Any],
    cells: Sequence[Cell],
    asked: Mapping[str, Any],
    executor: Executor,
    progress: Progress,
    checkpointer: Checkpointer,
    earlier: Snapshot | None,
) -> Study:
    """`asked` is the design as it was given. Its number of replicates may grow when a study is taken up again."""
    header = _header([cell.model for cell in cells[:: len(cells) // len(models)]], asked) if checkpointer.folder else {}
    if earlier is not None:
        require_unchanged(earlier.header["identity"], header["identity"])
    spent, count = earlier.header["seconds"] if earlier else 0.0, asked["replicates"]
    stored = earlier.state(State) if earlier else State(())
    done = {(item.cell, item.number): item for item in stored.done}
    begun = {(item.cell, item.number): item for item in stored.begun}
    wanted, shared = [(cell, number) for number in range(count) for cell in range(len(cells))], list(cells)

    def note(tell: Callable[[Store], None]) -> None:
        state = State(tuple(done.values()), tuple(begun.values()))
        tell(partial(write_snapshot, header=header | {"seconds": spent + checkpointer.seconds}, state=state))
        progress("Fitting", min(len(done) / len(wanted), 1.0), f"{len(done):,} of {len(wanted):,} data sets")

    while left := sorted((key for key in wanted if key not in done), key=lambda key: key not in begun):
        note(checkpointer.reached)
        tasks = [(begun.get(key, Begun(*key)), checkpointer.deadline) for key in left]
        for position, outcome in executor.each(run_replicate, shared, tasks):
            if isinstance(outcome, Begun):
                begun[left[position]] = outcome
                note(checkpointer.partway)  # the other workers are about to hand back theirs
            else:
                done[left[position]] = outcome
                begun.pop(left[position], None)
                note(checkpointer.reached)
    checkpointer.store()
    result = _assemble(models, cells, asked, [done[task] for task in sorted(wanted)])
    result.summary["seconds"] = round(spent + checkpointer.seconds, 2)
    result.summary["warnings"] += checkpointer.warnings
    return result


def _header(models: Sequence[Any], asked: Mapping[str, Any]) -> dict[str, Any]:
    identity = {name: value for name, value in asked.items() if name != "replicates"} | {"the command": "study"}
    for number, model in enumerate(models, start=1):
        owner = f" of model {number}" * (len(models) > 1)
        identity |= {f"{name}{owner}": value for name, value in subject_of(model).identity().items()}
    return json.loads(json.dumps({"design": asked, "identity": identity}, default=str))


def _assemble(
    models: Mapping[str, Any], cells: Sequence[Cell], asked: Mapping[str, Any], replicates: Sequence[Replicate]
) -> Study:
    if all(item.failure for item in replicates):
        raise RunError(f"every replicate failed. The first: {replicates[0].failure}")
    each = replicates_table(cells, replicates)
    table = recovery_table(cells, each)
    own = {
        "design": json.loads(json.dumps(asked, default=str)),
        "models": {name: dict(model.parameters.fixed) for name, model in models.items()},
        "settings": {cell.label: cell.method for cell in cells},
        "failures": [
            {"setting": cells[item.cell].label, "replicate": item.number, "error": item.failure}
            for item in replicates
            if item.failure
        ],
        "results": table.to_dict("records"),
    }
    title, converged = f"Study of {next(iter(models.values())).title}", all(item.converged for item in replicates)
    summary = new_summary(title, "study", asked["seed"], converged, study_warnings(cells, replicates, table), **own)
    return Study(dict(models), summary, table, each)
