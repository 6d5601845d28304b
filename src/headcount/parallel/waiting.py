"""Waiting for work that may have to be abandoned. A thread cannot be killed, so it ends at its next task."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

Result = TypeVar("Result")
POLL_SECONDS = 0.1
_abandoned: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")


def wait_for(work: Callable[[], Result], check: Callable[[], None]) -> Result:
    """Run `work` in another thread, and `check` in this one every so often. If that raises, the work is abandoned."""
    abandoned, context = threading.Event(), contextvars.copy_context()
    context.run(_abandoned.set, abandoned)
    pool = ThreadPoolExecutor(1, thread_name_prefix="headcount-run")
    try:
        future = pool.submit(context.run, work)
        while not wait([future], POLL_SECONDS).done:
            check()
        return future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)


def end_if_abandoned() -> None:
    if (abandoned := _abandoned.get(None)) is not None and abandoned.is_set():
        raise CancelledError
