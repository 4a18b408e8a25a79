"""Sorting a whole data set: on our threads or on an executor's workers, with checkpoints."""

import contextlib
import logging
from collections.abc import Generator, Mapping
from typing import Any

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.projection.images import chunks
from oe_framework.refinement.sorter import BATCH, Placements, Sorter
from oe_framework.runtime.checkpoint import Checkpoint
from oe_framework.runtime.cluster import remote_map
from oe_framework.runtime.parallel import (
    Submitter,
    progress_bar,
    threaded_map,
)

COLUMNS = tuple(attrs.fields_dict(Placements))  # A checkpoint with others is of no use.
_REMOTE_BATCHES = 4  # Enough work to hide the cost of sending the map with it.
_REMOTE_WINDOW = 64  # Each task under way holds a copy of the map.

_log = logging.getLogger(__name__)


def sort_all(
    particles: Particles, sorter: Sorter, executor: Submitter | None, checkpoint: Checkpoint
) -> Placements:
    """The result is the same however the work is shared, and however often it is resumed."""
    order = particles.source.storage_order(particles.rows)
    parts = checkpoint.load(_resumed) or []
    done = sum(map(len, parts))
    with (
        progress_bar("Sorting images", len(particles), "image") as bar,
        checkpoint.saving(
            lambda: attrs.asdict(Placements.joined(parts), recurse=False)
        ) as advanced,
        contextlib.closing(_results(particles[order[done:]], sorter, executor)) as results,
    ):
        bar.update(done)
        for part in results:
            parts.append(part)
            bar.update(len(part))
            advanced()
    return Placements.joined(parts)[np.argsort(order)]


def _resumed(arrays: Mapping[str, Any]) -> list[Placements]:
    done = Placements(**arrays)
    _log.info("Resuming after %d images", len(done))
    return [done]


def _results(
    particles: Particles, sorter: Sorter, executor: Submitter | None
) -> Generator[Placements, None, None]:
    if executor is None:
        yield from threaded_map(lambda rows: sorter(particles[rows]), chunks(len(particles), BATCH))
    else:
        stretches = chunks(len(particles), _REMOTE_BATCHES * BATCH)
        parts = (particles[rows].detached() for rows in stretches)
        yield from remote_map(executor, sorter, parts, _REMOTE_WINDOW)
