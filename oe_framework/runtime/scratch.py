"""Scratch folders. A run holds a lock on its own, so that one with no lock is a killed run's."""

import os
import platform
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PREFIX = ".oe-partial-"
_PATIENCE_SECONDS = 5.0  # Another run holds an output folder for milliseconds.
_RETRY_SECONDS = 0.01
_ABANDONED_SECONDS = 24 * 3600  # No run writes one file for so long.


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """Yield a new folder within `folder`, and remove it afterwards, with any of killed runs."""
    folder.mkdir(parents=True, exist_ok=True)
    scratch = folder / f"{_PREFIX}{uuid.uuid4().hex[:12]}@{platform.node()}"
    with ExitStack() as stack:
        with locked(folder):  # Or another run could find ours before it has its lock.
            for other in folder.glob(f"{_PREFIX}*"):
                with suppress(OSError):
                    _remove_if_abandoned(other)
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            scratch.mkdir()
            stack.enter_context(locked(scratch))
        # Not the locked folder itself: whatever staged a file in there would wait for our lock.
        (files := scratch / "files").mkdir()
        yield files


@contextmanager
def locked(folder: Path, patience_seconds: float = _PATIENCE_SECONDS) -> Iterator[bool]:
    """Hold a folder's lock, and yield whether we got it. Not every file system has locks."""
    with ExitStack() as stack:
        is_held, deadline = False, time.monotonic() + patience_seconds
        with suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            while not (is_held := _try_lock(handle)) and time.monotonic() < deadline:
                time.sleep(_RETRY_SECONDS)
        yield is_held


def _try_lock(handle: int) -> bool:
    if sys.platform != "win32":
        import fcntl

        with suppress(BlockingIOError):
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def _remove_if_abandoned(scratch: Path) -> None:
    """A shared disk may not show another machine's locks, so those folders go by their age."""
    is_local = scratch.name.partition("@")[2] in ("", platform.node())
    is_old = time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS
    with locked(scratch, 0) as is_free:
        if is_old or (is_local and is_free):
            shutil.rmtree(scratch)
