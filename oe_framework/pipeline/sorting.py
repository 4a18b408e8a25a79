"""After a run: every particle's pose and class, under that run's map."""

from pathlib import Path

import attrs
import numpy as np

from oe_framework.data.digest import digest, signature
from oe_framework.data.particles import Particles
from oe_framework.data.sorting import Sorted
from oe_framework.data.volume import Volume
from oe_framework.inference.verdict import Verdict
from oe_framework.io.inputs import read_recorded_particles
from oe_framework.io.mrc import read_map
from oe_framework.io.records import read_run
from oe_framework.maths.arrays import distances
from oe_framework.maths.band import Band
from oe_framework.maths.symmetry import Symmetry
from oe_framework.poses.grid import Grid
from oe_framework.poses.images import Reader
from oe_framework.poses.refinement import Task
from oe_framework.poses.schedule import settle
from oe_framework.poses.sorting import Sorter
from oe_framework.poses.streaming import sort_all
from oe_framework.results.record import RunRecord
from oe_framework.runtime.checkpoint import Checkpoint
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.parallel import Submitter

_FEWEST = 20  # Images in each half set, to learn the noise from.
_SURFACE = 0.25  # Of the highest density.


@attrs.frozen(eq=False)
class Reference:
    """What sorting needs of a run. `name` is for messages."""

    name: str
    record: RunRecord
    homolog: Volume
    difference: Volume

    @classmethod
    def load(cls, folder: Path) -> "Reference":
        name = folder / "run.json"
        record = RunRecord.of(read_run(folder), name)
        maps = (read_map(folder / f"{each}.mrc") for each in ("homolog", "difference"))
        return cls(str(name), record, *maps)

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.record.configuration.get("symmetry", ""))


def recorded_particles(record: RunRecord, name: str) -> Particles:
    """Read a run's particles again, and refuse them if they are no longer the same."""
    inputs = record.inputs
    try:
        particles = read_recorded_particles(inputs, Path(name))
        now = digest(particles)
    except InputError as error:
        raise InputError(
            f"the particles of {name} cannot be read as they were. If they have moved, put them "
            f"back or run again. {error}"
        ) from None
    # A run.json of format 1 has no digest, and counts the particles only if it used them all.
    is_counted = not record.configuration.get("resample_views")
    miscounted = is_counted and record.found.particles != len(particles)
    if miscounted or (inputs.get("particles_digest") or now) != now:
        raise InputError(
            f"{particles.name}: the particles have changed since the run in {Path(name).parent}, "
            "so its map may not be theirs. Run `oe reconstruct` again"
        )
    return particles


def assign_all(
    reference: Reference, particles: Particles, executor: Submitter | None, checkpoint: Path | None
) -> Sorted:
    """Learn the noise, the views and the occupancy from a sample, then sort every particle."""
    verdict = reference.record.verdict
    if not verdict.is_believed:
        raise InputError(f"{reference.name}: its verdict is {verdict}, so it has no map to sort by")
    if np.bincount(particles.half_sets, minlength=2).min() < _FEWEST:
        raise InputError(
            f"{particles.name}: sorting needs at least {_FEWEST} particles in each half set"
        )
    sorter = _sorter(reference, particles)
    maps = reference.homolog.data, reference.difference.data
    saver = Checkpoint(checkpoint, "sorting", signature(particles, reference.symmetry, *maps))
    return sort_all(particles, sorter, executor, saver).applied(particles)


def _sorter(reference: Reference, particles: Particles) -> Sorter:
    found, verdict = reference.record.found, reference.record.verdict
    width = float((particles.boxes * particles.pixel_sizes_angstrom).min())
    grid = Grid(Band(found.resolution_angstrom, width / 2))
    homolog, difference = (
        grid.volume(grid.density(volume, found.homolog_offset_angstrom))
        for volume in (reference.homolog, reference.difference)
    )
    inside = homolog.data > _SURFACE * homolog.data.max()
    task = Task(
        particles=particles,
        reader=Reader(grid=grid, normalise=found.normalised, dark=found.polarity == "dark"),
        homolog=homolog,
        radius_angstrom=float(distances(*homolog.axes_angstrom())[inside].max()),
        group=reference.symmetry.rotations,
        starts=(difference, difference) if verdict is Verdict.SUPPORTED else (),
        reject_outliers=bool(reference.record.configuration.get("reject_outliers", True)),
    )
    state = settle(task)
    if not state.is_alignable:
        raise InputError(
            f"{particles.name}: single images are too faint to align, so their poses and classes "
            "would be those of noise"
        )
    return Sorter.of(state.halves[0], state, found.homolog_offset_angstrom / width)
