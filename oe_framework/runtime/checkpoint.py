"""Saving a long step's progress as it goes, so that the same command resumes it."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any, TypeVar

import attrs

from oe_framework.runtime.archive import save_arrays, stored_arrays
from oe_framework.runtime.cluster import ClusterError
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import guarding_inputs

T = TypeVar("T")

CHECKPOINT_SECONDS = 2.0
_SAVING_SHARE = 0.02  # Of the time. A large checkpoint is saved less often.
_NOT_THE_INPUTS_FAULT = KeyboardInterrupt, ClusterError, BrokenExecutor, MemoryError

_log = logging.getLogger(__name__)


@attrs.frozen
class Checkpoint:
    """One step's arrays, in a file that the steps of a run share.

    Attributes:
        path: None if nothing is to be saved.
        step: tells the step's arrays from the others'.
        signature: says which inputs and settings they are of.
    """

    path: Path | None = None
    step: str = "pass"
    signature: str = ""

    def load(self, build: Callable[[Mapping[str, Any]], T]) -> T | None:
        """Return what `build` makes of the saved arrays, if they are whole and of these inputs."""
        if self.path is None or not self.path.exists():
            return None
        with contextlib.suppress(InputError), _saved(self.path) as arrays:
            ours = {n.removeprefix(self._prefix): arrays[n] for n in arrays if self._is_ours(n)}
            if not ours:
                return None
            if str(ours.pop("signature")) == self.signature:
                return build(ours)
        _log.info("%s is of other inputs or settings, so the %s starts again", self.path, self.step)
        return None

    @contextlib.contextmanager
    def saving(self, arrays: Callable[[], Mapping[str, Any]]) -> Iterator[Callable[[], None]]:
        """Yield a function to call after each piece of work. It saves `arrays` now and then."""
        due, is_long, has_news = time.monotonic() + CHECKPOINT_SECONDS, False, False

        def advanced() -> None:
            nonlocal due, is_long, has_news
            has_news = True
            if (began := time.monotonic()) > due:
                self._save(arrays)
                is_long, has_news = True, False
                due = began + max(CHECKPOINT_SECONDS, (time.monotonic() - began) / _SAVING_SHARE)

        try:
            yield advanced
        except _NOT_THE_INPUTS_FAULT:
            if has_news:
                self._save(arrays)
            raise
        if is_long and has_news:  # The steps after it may be long too.
            self._save(arrays)

    @property
    def _prefix(self) -> str:
        return f"{self.step}/"

    def _is_ours(self, name: str) -> bool:
        return name.startswith(self._prefix)

    def _save(self, arrays: Callable[[], Mapping[str, Any]]) -> None:
        if self.path is None:
            return
        everything = {}
        with contextlib.suppress(InputError), _saved(self.path) as old:
            everything = {name: old[name] for name in old if not self._is_ours(name)}
        ours = {**arrays(), "signature": self.signature}
        everything |= {self._prefix + name: value for name, value in ours.items()}
        save_arrays(self.path, everything, overwrite=True)


@contextlib.contextmanager
def _saved(path: Path) -> Iterator[Mapping[str, Any]]:
    """Read under a guard of its own, since the command's would not let us replace the file."""
    with guarding_inputs(), stored_arrays(path, "checkpoint", "") as arrays:
        yield arrays


NO_CHECKPOINT = Checkpoint()
