"""Threads and progress bars for the long steps."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

T = TypeVar("T")
R = TypeVar("R")

_THREADS: ContextVar[int | None] = ContextVar("threads", default=None)
_PROGRESS: ContextVar[bool] = ContextVar("progress", default=False)


def thread_count() -> int:
    """Return how many threads to use: as set by `running`, or the cores that we may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return _THREADS.get() or (len(affinity(0)) if affinity else os.cpu_count() or 1)


@contextmanager
def running(*, threads: int | None = None, progress: bool = False) -> Iterator[None]:
    """Set the thread count and the progress bars for everything inside the block.

    BLAS gets one thread. Our matrices are small, so whole tasks run side by side instead.
    """
    old_threads, old_progress = _THREADS.set(threads), _PROGRESS.set(progress)
    try:
        with threadpool_limits(1):
            yield
    finally:
        _THREADS.reset(old_threads)
        _PROGRESS.reset(old_progress)


def progress_bar(label: str, total: int, unit: str) -> Any:
    """Return a bar on stderr. It appears only once the step has proved to be slow."""
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=not _PROGRESS.get(),
        delay=0.5,
        mininterval=0.1 if sys.stderr.isatty() else 10.0,  # Keep log files short.
        leave=False,
    )


def threaded_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield function(item) in order, with only a few results waiting at any time."""
    threads = thread_count()
    waiting: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 2 * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
