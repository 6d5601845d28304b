"""Where tasks run: in threads, in other processes, or on a Dask cluster."""

from __future__ import annotations

from typing import Any

from headcount.parallel.executor import Executor, Threads


def open_executor(workers: int | None, scheduler: Any = None, *, processes: bool = False) -> Executor:
    """A Dask cluster if `scheduler` is its address or a client; else processes if the work is Python; else threads."""
    if scheduler is not None:
        from headcount.parallel.cluster import Cluster

        return Cluster(scheduler)
    if processes:
        from headcount.parallel.processes import Processes

        return Processes(workers)
    return Threads(workers)
