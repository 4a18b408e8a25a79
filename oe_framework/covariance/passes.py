"""Running the one pass: on our threads or on an executor's workers, with checkpoints."""

import contextlib
import logging
from collections.abc import Callable, Generator, Iterator, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from oe_framework.covariance.accumulate import BATCH, PassSettings, accumulate
from oe_framework.covariance.moments import Moments, moments_from
from oe_framework.data.digest import signature
from oe_framework.data.particles import Particles
from oe_framework.maths.arrays import Array
from oe_framework.runtime.checkpoint import NO_CHECKPOINT, Checkpoint
from oe_framework.runtime.cluster import remote_map
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.parallel import (
    Submitter,
    progress_bar,
    thread_count,
    threaded_map,
)

Accumulate = Callable[[Particles, PassSettings], Moments]

_REMOTE_BATCHES = 8  # Enough work to hide the cost of sending a task.
_REMOTE_WINDOW = 1024

_log = logging.getLogger(__name__)


def pass_bytes(shells: float) -> float:
    """Estimate the pass's peak memory, for a band that reaches this many Fourier pixels."""
    return 2e8 + 13 * shells**4 + thread_count() * (4e4 * shells**2 + 300 * shells**3)


def run_pass(
    particles: Particles,
    settings: PassSettings,
    work: Accumulate = accumulate,
    *,
    executor: Submitter | None = None,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Moments:
    """Add up `work` over all the particles, in a fixed order.

    Progress is saved in the `checkpoint` as it goes, and a pass over the same inputs resumes from
    it. The caller removes its file once the result is safe.
    """
    batches = particles.batches(BATCH)
    if checkpoint.path is not None:
        checkpoint = attrs.evolve(checkpoint, signature=signature(particles, settings, BATCH))
    state = checkpoint.load(_resumed) or (0, work(particles[:0], settings))
    size = (
        _REMOTE_BATCHES if executor else int(np.clip(len(batches) // (16 * thread_count()), 1, 2))
    )
    tasks = [batches[at : at + size] for at in range(state[0], len(batches), size)]
    with (
        progress_bar("Reading images", len(particles), "image") as bar,
        checkpoint.saving(lambda: {"batches": state[0], **state[1].arrays()}) as advanced,
        contextlib.closing(_results(particles, settings, work, tasks, executor)) as results,
    ):
        bar.update(sum(map(len, batches[: state[0]])))
        for task, moments in zip(tasks, results, strict=True):
            state = state[0] + len(task), state[1].extended(moments)
            bar.update(sum(map(len, task)))
            advanced()
    return attrs.evolve(state[1], path=particles.path)


def part_of(particles: Particles, index: int, count: int) -> Particles:
    """Return part `index`, from 1, of `count`. Each is a stretch of whole stacks, near enough."""
    if not 1 <= index <= count:
        raise InputError(f"--part must be I/N with I from 1 to N; got {index}/{count}")
    order = particles.source.storage_order(particles.rows)
    return particles[order[len(order) * (index - 1) // count : len(order) * index // count]]


def _results(
    particles: Particles,
    settings: PassSettings,
    work: Accumulate,
    tasks: list[list[Array]],
    executor: Submitter | None,
) -> Generator[Moments, None, None]:
    parts: Iterator[Particles] = (particles[np.concatenate(task)] for task in tasks)
    task = partial(_of_part, work, settings)
    if executor is None:
        yield from threaded_map(task, parts)
    else:
        yield from remote_map(executor, task, (part.detached() for part in parts), _REMOTE_WINDOW)


def _of_part(work: Accumulate, settings: PassSettings, particles: Particles) -> Moments:
    return work(particles, settings)


def _resumed(arrays: Mapping[str, Any]) -> tuple[int, Moments]:
    """Return how many batches a checkpoint holds, and their moments."""
    moments = moments_from(arrays, None)
    _log.info("Resuming after %d images", moments.count + moments.rejected)
    return int(arrays["batches"]), moments
