"""The memory that we may use, and how to hold on to it."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path

from oe_framework.runtime.errors import InputError

# The GNU C library's settings, by their numbers: free memory is kept up to 48 MB, it is taken
# 16 MB at a time, and only arrays of over 32 MB get pages of their own. The threads share
# four heaps: with one they wait for each other, and with more too much lies unused.
_ALLOCATOR = {-1: 48 << 20, -2: 16 << 20, -3: 32 << 20, -8: 4}


def keep_freed_memory() -> None:
    """Spare a fit the twentieth of its time in which its arrays' pages are handed back and forth.

    This holds for the whole process, so only the command line asks for it.
    """
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, value in _ALLOCATOR.items():
            set_option(option, value)


def memory_limit() -> float:
    """Return the bytes that we may use: the machine's, or less under SLURM or in a container."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.rpartition(":")[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: Callable[[float], float], resolution_angstrom: float, what: str) -> None:
    """Raise unless needed(resolution) bytes fit, naming the finest resolution that would."""
    limit = memory_limit()
    if needed(resolution_angstrom) <= limit:
        return
    fitting = math.ceil(2 * resolution_angstrom) / 2
    while needed(fitting) > limit and fitting < 1000:
        fitting += 0.5
    raise InputError(
        f"{what} would need about {needed(resolution_angstrom) / 1e9:.1f} GB at "
        f"{resolution_angstrom:g} Å, and there are {limit / 1e9:.1f} GB. Give --resolution "
        f"{fitting:g}"
    )
