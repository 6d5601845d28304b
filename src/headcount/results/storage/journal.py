"""The finished tasks of a step that is under way, so that a step of any length can be stopped and taken up again.

A step depends on its state alone. Taken again, it asks for the same tasks in the same order, and is handed the
results that it already has.
"""

from __future__ import annotations

import hashlib
import typing
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from headcount.parallel.executor import Executor, Finished, Job, Result, Shared, Task
from headcount.results.storage.snapshots import Packed, pack
from headcount.results.storage.summary import versions

# Results beyond this are not kept, and their tasks are run again.
MOST_BYTES = 2**28


class Journal(Executor):
    """Tasks and results must be what a state may hold, and the function's return type annotated.

    `on_task` is told all the results of this step whenever there is a new one. What tasks share is known only by the
    number of the call. Each function's calls are numbered apart, since a resumed fit adds a check of its seeds.
    """

    def __init__(
        self, executor: Executor, finished: Mapping[str, Packed], on_task: Callable[[Mapping[str, Packed]], None]
    ) -> None:
        self._executor, self._on_task, self.workers = executor, on_task, executor.workers
        self.finished, self._calls = dict(finished), Counter[str]()
        self._bytes = sum(result.nbytes for result in finished.values())

    def end_step(self) -> None:
        self.finished, self._calls, self._bytes = {}, Counter(), 0

    def each(self, function: Job[Shared, Task, Result], shared: Shared, tasks: Sequence[Task]) -> Finished[Result]:
        name = function.__qualname__
        self._calls[name] += 1
        call = f"{versions()} {self._calls[name]} {name}"
        keys = [_key(call, task) for task in tasks]
        left = [position for position, key in enumerate(keys) if key not in self.finished]
        for position, key in enumerate(keys):
            if key in self.finished:
                yield position, self.finished[key].unpack(_result_type(function))
        for at, result in self._executor.each(function, shared, [tasks[position] for position in left]) if left else ():
            if self._bytes < MOST_BYTES:
                packed = self.finished[keys[left[at]]] = pack(result)
                self._bytes += packed.nbytes
                self._on_task(self.finished)
            yield left[at], result


def _key(call: str, task: Any) -> str:
    packed = pack(task)
    digest = hashlib.sha256(f"{call} {packed.text}".encode())
    for array in packed.arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()[:32]


@cache
def _result_type(function: Callable[..., Any]) -> Any:
    return typing.get_type_hints(function)["return"]
