"""Threads and progress bars for the long steps."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar
from functools import cache, partial
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from oe_framework.runtime.progress import ProgressLines

T = TypeVar("T")
R = TypeVar("R")

_LEAST_WORK = 8e6  # Multiplications: about 0.3 ms, or five times what it takes to wake a thread.
_MOST_THREADS = 4096
_THREADS: ContextVar[int | None] = ContextVar("threads", default=None)
_PROGRESS: ContextVar[bool] = ContextVar("progress", default=False)


def thread_count() -> int:
    """Return how many threads to use: as set by `running`, or the cores that we may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return _THREADS.get() or (len(affinity(0)) if affinity else os.cpu_count() or 1)


@contextmanager
def running(*, threads: int | None = None, progress: bool | None = None) -> Iterator[None]:
    """Set the thread count and the progress bars for everything inside the block.

    None leaves a setting as it is.
    BLAS gets one thread. Our matrices are small, so whole tasks run side by side instead.
    """
    old_threads = _THREADS.set(threads or _THREADS.get())
    old_progress = _PROGRESS.set(_PROGRESS.get() if progress is None else progress)
    try:
        with threadpool_limits(1):
            yield
    finally:
        _THREADS.reset(old_threads)
        _PROGRESS.reset(old_progress)


def progress_bar(label: str, total: int, unit: str) -> Any:
    """Return a bar on a terminal, or lines for a log. Either appears only if the step is slow."""
    if not (_PROGRESS.get() and sys.stderr.isatty()):
        return ProgressLines(label, total, unit, is_shown=_PROGRESS.get())
    from tqdm import tqdm

    return tqdm(desc=label, total=total, unit=unit, delay=0.5, leave=False)


class Submitter(Protocol):
    """A `concurrent.futures.Executor`, or a Dask `Client`."""

    def submit(self, function: Any, /, *args: Any) -> Any: ...


def ordered_map(
    executor: Submitter, function: Callable[[T], R], items: Iterable[T], window: int
) -> Iterator[R]:
    """Yield function(item) in order, with at most `window` tasks under way at any time."""
    waiting: deque[Any] = deque()
    try:
        for item in items:
            waiting.append(executor.submit(function, item))
            if len(waiting) >= window:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def threaded_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield function(item) in order, computed on our threads.

    Where there are fewer items than threads, each has a share of the rest for its own steps.
    """
    threads = thread_count()
    busy = max(1, min(threads, len(items))) if isinstance(items, Sized) else threads
    task = partial(_with_threads, threads // busy, function)
    if busy == 1:
        yield from map(task, items)
        return
    with ThreadPoolExecutor(busy) as pool:
        yield from ordered_map(pool, task, items, 2 * busy + 1)


def side_by_side(*steps: Callable[[], Any]) -> list[Any]:
    """Return the results of steps that do not depend on each other. Give the longest first."""
    return list(threaded_map(lambda step: step(), steps))


def useful_threads(work: float, most: int | None = None) -> int:
    """Return how many threads can share this many multiplications: of ours, or of `most`."""
    return 1 if work < 2 * _LEAST_WORK else min(most or thread_count(), int(work / _LEAST_WORK))


def shared_map(function: Callable[[T], R], items: Sequence[T], work: float) -> list[R]:
    """Return function(item) for each, within one step of `work` multiplications.

    Such a step may take a millisecond, so the threads are kept for the next one.
    """
    threads = min(useful_threads(work), len(items))
    if threads <= 1:
        return [function(item) for item in items]

    def take_share(first: int) -> list[R]:
        return [function(item) for item in items[first::threads]]

    task, pool = partial(_with_threads, 1, take_share), _kept_pool(os.getpid())
    others = [pool.submit(task, first) for first in range(1, threads)]
    shares = [task(0), *(future.result() for future in others)]
    return [shares[index % threads][index // threads] for index in range(len(items))]


def _with_threads(threads: int, function: Callable[[T], R], item: T) -> R:
    """Call it with this many threads and no progress bars, on whichever thread we are."""
    context = Context()
    context.run(_THREADS.set, threads)
    return context.run(function, item)


@cache
def _kept_pool(process: int) -> ThreadPoolExecutor:
    """Its threads start as they are needed. A forked process has none of its parent's."""
    return ThreadPoolExecutor(_MOST_THREADS)
