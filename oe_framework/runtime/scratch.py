"""Scratch folders. A run holds a lock on its own, so that one with no lock is a killed run's."""

import os
import platform
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PREFIX = ".oe-partial-"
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
def locked(folder: Path, *, wait: bool = True) -> Iterator[bool]:
    """Hold a folder's lock, and yield whether we got it. Not every file system has locks."""
    with ExitStack() as stack:
        is_held = False
        with suppress(OSError, ImportError):
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
            is_held = True
        yield is_held


def _remove_if_abandoned(scratch: Path) -> None:
    """A shared disk may not show another machine's locks, so those folders go by their age."""
    is_local = scratch.name.partition("@")[2] in ("", platform.node())
    is_old = time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS
    with locked(scratch, wait=False) as is_free:
        if is_old or (is_local and is_free):
            shutil.rmtree(scratch)
