"""A Dask cluster. Its workers need Headcount installed, but no shared disk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cloudpickle

from headcount.engine.executor import Executor, Result, Shared, Task
from headcount.engine.parcels import Parcel, Sent, run_task
from headcount.errors import InputError, RunError

try:
    import distributed
except ImportError:
    raise InputError('a scheduler needs Dask. Install Headcount with its extra: pip install ".[cluster]".') from None

CONNECT_SECONDS = 10


class Cluster(Executor):
    """`scheduler` is an address, or a `Client`, which is left open."""

    def __init__(self, scheduler: Any) -> None:
        self._own = not isinstance(scheduler, distributed.Client)
        try:
            self._client = (
                distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False) if self._own else scheduler
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler!r} ({error}). Give the address that it printed on starting."
            ) from None
        # As a task's result, and not scattered, the parcel can be made again if the workers that hold it die.
        self._parcels = Sent(lambda parcel: self._client.submit(_deliver, parcel, key=f"model-{parcel.name}"))

    def each(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[tuple[int, Result]]:
        parcels, packed = [self._parcels[shared]] * len(tasks), list(map(cloudpickle.dumps, tasks))
        futures = self._client.map(partial(run_task, function), parcels, packed, key=function.__name__, pure=False)
        positions = {future.key: position for position, future in enumerate(futures)}
        arrivals = distributed.as_completed(futures, loop=self._client.loop, with_results=True, raise_errors=False)
        try:
            for future, result in arrivals:
                # Asking a future that failed for its result raises its error.
                yield positions[future.key], result if future.status == "finished" else future.result()
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            raise RunError(f"the cluster failed: {error}") from None

    def __exit__(self, *_: object) -> None:
        if self._own:
            self._client.close()


def _deliver(parcel: Parcel) -> Parcel:
    return parcel
