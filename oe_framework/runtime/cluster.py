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

    def submit(self, function: Any, /, *args: Any) -> "_Task":
        if self.client.status != "running":
            raise _failure("the Dask scheduler was lost")
        return _Task(self.client, self.client.submit(function, *args))


@attrs.frozen
class _Task:
    client: Any
    future: Any

    def result(self) -> Any:
        # Even fetching a finished result can block for ever, so another thread does the waiting.
        outcome: Future[Any] = Future()
        threading.Thread(target=self._fetch, args=(outcome,), daemon=True).start()
        idle_since = None
        while not wait([outcome], POLL_SECONDS).done:
            if _has_workers(self.client):
                idle_since = None
            elif idle_since is None:
                idle_since = time.monotonic()
                _log.warning("the Dask cluster has no workers. Waiting for one")
            elif time.monotonic() - idle_since > WORKER_SECONDS and not _expects_any(self.client):
                raise _failure(f"the Dask cluster has had no workers for {WORKER_SECONDS:.0f} s")
        try:
            return outcome.result()
        except Exception as error:  # A closed client fails in many ways.
            if self.future.status == "error":  # The task's own fault.
                raise
            raise _failure("the Dask scheduler was lost, or dropped our tasks") from error

    def cancel(self) -> None:
        with contextlib.suppress(Exception):  # The client may be in any state by now.
            self.future.release()

    def _fetch(self, outcome: Future[Any]) -> None:
        try:
            outcome.set_result(self.future.result())
        except Exception as error:
            outcome.set_exception(error)
        except BaseException as error:  # asyncio cancels so, when the client closes.
            outcome.set_exception(ConnectionError(error))


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.sync(client.scheduler.ncores, callback_timeout=ANSWER_SECONDS))
    except Exception as error:
        raise _failure("the Dask scheduler was lost, or no longer answers") from error


def _expects_any(client: Any) -> bool:
    """A cluster object that has asked a batch system for workers may have to queue for hours."""
    return bool(getattr(client.cluster, "plan", None))


def _failure(cause: str) -> ClusterError:
    return ClusterError(f"{cause}. Any checkpoint is kept: mend the cluster, and run again")
