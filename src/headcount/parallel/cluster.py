"""A Dask cluster. Its workers need Headcount installed, but no shared disk."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle

from headcount.errors import InputError, OutageError
from headcount.parallel.executor import Executor, Finished, Job, Result, Shared, Task
from headcount.parallel.payloads import Payload, Sent, run_task
from headcount.parallel.waiting import end_if_abandoned

try:
    import distributed
except ImportError:
    raise InputError('a scheduler needs Dask. Install Headcount with its extra: pip install ".[cluster]".') from None

CONNECT_SECONDS, CLOSE_SECONDS = 10, 0.5


class Cluster(Executor):
    """`scheduler` is an address, or a `Client`, which is left open."""

    workers = 0

    def __init__(self, scheduler: Any) -> None:
        self._own = not isinstance(scheduler, distributed.Client)
        self._client = _connect(scheduler) if self._own else scheduler
        if self._client.status != "running":
            raise InputError("the Dask client is closed. Give one that is connected.")
        if not self._client.nthreads():
            logging.getLogger("headcount").warning("The cluster has no workers yet. The run begins when one joins.")
        # As a task's result, and not scattered, the payload can be made again if the workers that hold it die.
        self._payloads = Sent(lambda payload: self._client.submit(_deliver, payload, key=f"model-{payload.name}"))
        self._latest: list[Any] = []

    def each(self, function: Job[Shared, Task, Result], shared: Shared, tasks: Sequence[Task]) -> Finished[Result]:
        futures: list[Any] = []
        end_if_abandoned()
        try:
            payloads, packed = [self._payloads[shared]] * len(tasks), list(map(cloudpickle.dumps, tasks))
            name = getattr(function, "__name__", "task")
            futures = self._client.map(partial(run_task, function), payloads, packed, key=name, pure=False)
            self._latest = futures
            end_if_abandoned()
            positions = {future.key: position for position, future in enumerate(futures)}
            arrivals = distributed.as_completed(futures, loop=self._client.loop, with_results=True, raise_errors=False)
            for future, result in arrivals:
                # Asking a future that failed for its result raises its error.
                yield positions[future.key], result if future.status == "finished" else future.result()
                future.release()  # or Dask would run it again if its worker went
        except distributed.KilledWorker:
            raise OutageError("a task killed several of the cluster's workers. They may need more memory.") from None
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, distributed.CancelledError):
                raise
            raise OutageError("the connection to the Dask scheduler was lost, or it cancelled the run.") from None
        finally:
            for future in futures:  # a run that was stopped leaves no work queued
                future.release()

    def __exit__(self, *_: object) -> None:
        # Work that was abandoned is still waiting for these.
        pending = [future for future in self._latest if future.status in ("pending", "lost")]
        if pending and self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(pending)
        if self._own:
            with suppress(OSError):
                self._client.close(timeout=CLOSE_SECONDS)


def _connect(address: Any) -> Any:
    try:
        if not address:  # given nothing, Dask would start a cluster of its own
            raise ValueError("it is empty")
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r} ({error}). Give the address that it printed on starting."
        ) from None


def _deliver(payload: Payload) -> Payload:
    return payload
