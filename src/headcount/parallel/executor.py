"""Where parallel work runs. Results never depend on the executor, since every task carries its own seed."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Self, TypeVar

from headcount.errors import InputError
from headcount.parallel.waiting import end_if_abandoned

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")
Job = Callable[[Shared, Task], Result]
Finished = Iterator[tuple[int, Result]]


class Executor(ABC):
    """Runs `function(shared, task)` for each task. Other processes get `shared` once, and must not see it change."""

    # How many tasks run at once on this computer.
    workers = 1

    @abstractmethod
    def each(self, function: Job[Shared, Task, Result], shared: Shared, tasks: Sequence[Task]) -> Finished[Result]:
        """Each task's position and result, as they finish."""

    def map(self, function: Job[Shared, Task, Result], shared: Shared, tasks: Iterable[Task]) -> list[Result]:
        """The results, in the tasks' order."""
        results = dict(self.each(function, shared, list(tasks)))
        return [results[position] for position in range(len(results))]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:  # noqa: B027 - not every executor has something to close
        pass


class Serial(Executor):
    """For work that is itself one task."""

    def each(self, function: Job[Shared, Task, Result], shared: Shared, tasks: Sequence[Task]) -> Finished[Result]:
        for position, task in enumerate(tasks):
            end_if_abandoned()
            yield position, function(shared, task)


class Threads(Executor):
    """Threads of this process. The kernels release the interpreter's lock, so they run side by side.

    Even one worker is a thread of its own, which leaves the main one free to hear an interrupt.
    """

    def __init__(self, workers: int | None = None) -> None:
        self.workers = count_workers(workers)
        self._pool = ThreadPoolExecutor(self.workers, thread_name_prefix="headcount")

    def each(self, function: Job[Shared, Task, Result], shared: Shared, tasks: Sequence[Task]) -> Finished[Result]:
        positions = {self._pool.submit(function, shared, task): position for position, task in enumerate(tasks)}
        # Not as_completed, which would wait for ever on the tasks that closing the pool cancels.
        ended: SimpleQueue[Future[Result]] = SimpleQueue()
        for future in positions:
            future.add_done_callback(ended.put)
        while positions:
            future = ended.get()
            yield positions.pop(future), future.result()

    def map(self, function: Job[Shared, Task, Result], shared: Shared, tasks: Iterable[Task]) -> list[Result]:
        return list(self._pool.map(partial(function, shared), tasks))

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def count_workers(workers: int | None) -> int:
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}.")
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return workers or available or 1
