"""Work on an executor. A Dask cluster by itself would wait for ever for a scheduler or a worker."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, TypeVar

import attrs

from oe_framework.runtime.errors import InputError
from oe_framework.runtime.parallel import Submitter, ordered_map, running

T = TypeVar("T")
R = TypeVar("R")

POLL_SECONDS = 2.0
ANSWER_SECONDS = 30.0  # A busy scheduler answers well within this.
WORKER_SECONDS = 60.0  # Time for a worker that died to be started again.

_log = logging.getLogger("oe_framework")


class ClusterError(InputError):
    """The cluster failed, and the inputs did not, so the work so far is worth keeping."""


def remote_map(
    executor: Submitter, function: Callable[[T], R], items: Iterable[T], window: int
) -> Iterator[R]:
    """Yield function(item) in order, from an executor's workers, and never hang."""
    watched = _Watched(executor) if hasattr(executor, "scheduler_info") else executor
    return ordered_map(watched, partial(_on_worker, function), items, window)


def _on_worker(function: Callable[[T], R], item: T) -> R:
    with running(threads=1, progress=False):  # The executor decides how many tasks share a node.
        return function(item)


@attrs.frozen
class _Watched:
    client: Any
    warned: set[str] = attrs.Factory(set)

    def submit(self, function: Any, /, *args: Any) -> "_Task":
        if self.client.status != "running":
            raise _failure("the Dask scheduler was lost")
        return _Task(self.client, self.client.submit(function, *args), self.warned)


@attrs.frozen
class _Task:
    client: Any
    future: Any
    warned: set[str]

    def result(self) -> Any:
        # Even fetching a finished result can block for ever, so another thread does the waiting.
        outcome: Future[Any] = Future()
        threading.Thread(target=self._fetch, args=(outcome,), daemon=True).start()
        alive_at = time.monotonic()
        while not wait([outcome], POLL_SECONDS).done:
            are_paused = _are_paused(self.client)
            if not are_paused:
                self._warn("the Dask cluster has no workers. Waiting for one")
            elif any(are_paused):
                self._warn("Dask has paused workers that are short of memory. Raise their limit")
            if not all(are_paused):
                alive_at = time.monotonic()
            elif time.monotonic() - alive_at > WORKER_SECONDS:
                self._give_up(has_workers=bool(are_paused))
        try:
            return outcome.result()
        except Exception as error:  # A closed client fails in many ways.
            if self.future.status == "error":  # The task's own fault.
                raise
            raise _failure("the Dask scheduler was lost, or dropped our tasks") from error

    def cancel(self) -> None:
        with contextlib.suppress(Exception):  # The client may be in any state by now.
            self.future.release()

    def _warn(self, text: str) -> None:
        if text not in self.warned:
            self.warned.add(text)
            _log.warning(text)

    def _give_up(self, *, has_workers: bool) -> None:
        if has_workers:
            raise _failure(f"every Dask worker has been short of memory for {WORKER_SECONDS:.0f} s")
        # A cluster object that has asked a batch system for workers may have to queue for hours.
        if not getattr(self.client.cluster, "plan", None):
            raise _failure(f"the Dask cluster has had no workers for {WORKER_SECONDS:.0f} s")

    def _fetch(self, outcome: Future[Any]) -> None:
        try:
            outcome.set_result(self.future.result())
        except Exception as error:
            outcome.set_exception(error)
        except BaseException as error:  # asyncio cancels so, when the client closes.
            outcome.set_exception(ConnectionError(error))


def _are_paused(client: Any) -> list[bool]:
    """Say of each worker whether it takes no tasks, as when it nears its memory limit."""
    try:
        cluster = client.sync(client.scheduler.identity, callback_timeout=ANSWER_SECONDS)
    except Exception as error:
        raise _failure("the Dask scheduler was lost, or no longer answers") from error
    return [worker.get("status") == "paused" for worker in cluster["workers"].values()]


def _failure(cause: str) -> ClusterError:
    return ClusterError(f"{cause}. Any checkpoint is kept: mend the cluster, and run again")
