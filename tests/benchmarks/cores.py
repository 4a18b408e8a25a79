"""How much of a run more cores can share.

    python tests/benchmarks/cores.py CORES reconstruct PARTICLES HOMOLOG ...

It runs the command as it would run on that many cores, but one task at a time, and adds up the
longest chain of tasks. That leaves out what real threads lose to memory, to waking and to Python's
lock, so it is a limit. Compare `--threads 1` with all of your own cores for the real gain.
"""

import heapq
import sys
import time
from contextlib import contextmanager

from oe_framework.cli import main
from oe_framework.runtime import parallel
from oe_framework.workflows.plan import Log


class Clock:
    """Wall time, less whatever would have run side by side."""

    saved = 0.0

    def now(self):
        return time.perf_counter() - self.saved

    def set(self, moment):
        self.saved = time.perf_counter() - moment


CLOCK = Clock()


class Task:
    def __init__(self, value, end):
        self.value, self.end = value, end

    def result(self):
        CLOCK.set(max(CLOCK.now(), self.end))
        return self.value

    def cancel(self):
        pass


class Pool:
    """Runs each task at once, and notes when one of its workers would have finished it."""

    def __init__(self, workers):
        self.free = [0.0] * workers

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def submit(self, function, *arguments):
        submitted = CLOCK.now()
        CLOCK.set(max(submitted, heapq.heappop(self.free)))
        task = Task(function(*arguments), CLOCK.now())
        heapq.heappush(self.free, task.end)
        CLOCK.set(submitted)
        return task


def stage_times(cores, command):
    """Return each stage's seconds of work, and those of its longest chain."""
    times = {}

    @contextmanager
    def timed(log, name):
        work, chain = times.get(name, (0, 0))
        work, chain = work - time.perf_counter(), chain - CLOCK.now()
        yield
        times[name] = work + time.perf_counter(), chain + CLOCK.now()

    Log.timed = timed
    parallel.ThreadPoolExecutor, parallel._kept_pool = Pool, lambda _: Pool(cores)
    if main([*command, "--threads", str(cores)]):
        sys.exit(1)
    return times


if __name__ == "__main__":
    cores = int(sys.argv[1])
    with parallel.running():
        stages = stage_times(cores, sys.argv[2:])
    print(f"\n{'Stage':12} {'1 core':>8} {f'{cores} cores':>9} {'Gain':>6} {'Parallel share':>15}")
    for name, (work, chain) in stages.items():
        share = (1 - chain / work) / (1 - 1 / cores)  # By Amdahl's law.
        print(f"{name:12} {work:6.1f} s {chain:7.1f} s {work / chain:6.1f} {share:15.0%}")
