"""Processes on this machine, for work that holds the interpreter's lock."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Sequence
from concurrent.futures import as_completed

import cloudpickle
from loky import BrokenProcessPool, ProcessPoolExecutor

from headcount.errors import OutageError
from headcount.parallel.executor import Executor, Finished, Job, Result, Shared, Task, count_workers
from headcount.parallel.payloads import Sent, run_task
from headcount.parallel.waiting import end_if_abandoned

MOST_CRASHES = 3
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Processes(Executor):
    """A worker that dies is replaced, and its tasks are run again."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers, self._payloads = count_workers(workers), Sent(lambda payload: payload)
        self._pool = self._new_pool()

    def _new_pool(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(self.workers, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)

    def each(self, function: Job[Shared, Task, Result], shared: Shared, tasks: Sequence[Task]) -> Finished[Result]:
        payload, left, crashes = self._payloads[shared], dict(enumerate(map(cloudpickle.dumps, tasks))), 0
        while left:
            try:
                positions = {self._pool.submit(run_task, function, payload, task): at for at, task in left.items()}
                for future in as_completed(positions):
                    result, position, crashes = future.result(), positions.pop(future), 0
                    del left[position]
                    yield position, result
            except BrokenProcessPool:
                end_if_abandoned()
                self.__exit__()
                self._pool, crashes = self._new_pool(), crashes + 1
                if crashes == MOST_CRASHES:
                    raise OutageError(
                        f"a worker process died {crashes} times over. It may be out of memory: use fewer --workers."
                    ) from None

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
