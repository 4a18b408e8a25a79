"""After a run: every particle's pose and class, under the model that the run saved."""

import logging
from pathlib import Path

import attrs
import numpy as np

from oe_framework.covariance.flipping import DECISIVE, flipping_evidence
from oe_framework.data.digest import digest, signature
from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass, Sorted
from oe_framework.io.inputs import read_recorded_particles
from oe_framework.io.read import read_particles
from oe_framework.io.records import read_run
from oe_framework.maths.arrays import Array
from oe_framework.model.state import ModelState
from oe_framework.refinement.sorter import Sorter
from oe_framework.refinement.streaming import COLUMNS, sort_all
from oe_framework.results.record import RunRecord
from oe_framework.results.result import Result
from oe_framework.results.state_file import STATE_FILE, load_state
from oe_framework.runtime.checkpoint import Checkpoint
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.parallel import Submitter
from oe_framework.workflows.from_maps import state_from_maps

_LEAST_WIDTH = 0.999  # Of the run's box. A narrower one lacks some of what the model describes.


@attrs.frozen(eq=False)
class Reference:
    """What sorting needs of a run: its model, or else its maps. `name` is for messages."""

    name: str
    record: RunRecord
    model: ModelState | Result

    @classmethod
    def of(cls, run: Result | Path) -> "Reference":
        if isinstance(run, Result):
            return cls("the result", run.typed_record, run.model or run)
        record = RunRecord.of(read_run(run), run / "run.json")
        model = load_state(run / STATE_FILE) if STATE_FILE in record.files else Result.load(run)
        return cls(str(run / "run.json"), record, model)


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


def later_particles(record: RunRecord, path: Path, data_root: Path | None) -> Particles:
    """Read other particles of a run's sample. What it was told of its images holds for them."""
    told = record.inputs.get("particle_options", {})
    options = {name: told[name] for name in ("pixel_size_angstrom", "no_ctf") if name in told}
    particles = read_particles(path, data_root=data_root, **options)
    for text in particles.warnings:
        logging.getLogger("oe_framework").warning("%s", text)
    return particles


def assign_all(
    reference: Reference, particles: Particles, executor: Submitter | None, checkpoint: Path | None
) -> tuple[Sorted, dict[int, Array]]:
    """Also return, for each site whose occupancy is known, the (n, copies) that differ."""
    record, state = reference.record, reference.model
    if not record.verdict.is_believed:
        raise InputError(
            f"{reference.name}: its verdict is {record.verdict}, so it has no map to sort by"
        )
    particles = _with_ctf_state(particles, record)
    if isinstance(state, Result):
        state = state_from_maps(state, particles)
    _check_grid(state, particles)
    rows = state.rows_of(particles.ids())
    half_sets = np.where(rows < 0, particles.half_sets, state.half_sets[rows])
    particles = attrs.evolve(particles, half_sets=half_sets)
    sorter = Sorter.of(state, particles, are_new=bool((rows < 0).any()))
    inputs = signature(particles, COLUMNS, record.symmetry, state.difference, state.sums)
    placements = sort_all(particles, sorter, executor, Checkpoint(checkpoint, "sorting", inputs))

    patterns, differs = {}, placements.classes == ParticleClass.DIFFERENT
    # Beside sites that come and go, a steady one is not tested in each particle.
    has_steady = placements.classes != ParticleClass.NEITHER if state.site_entries else differs
    for index, site in enumerate(record.sites):
        if index in state.site_entries:
            patterns[index] = placements.patterns[:, state.site_entries[index]]
        elif site.occupancy is not None:
            patterns[index] = np.tile(has_steady[:, None] & (site.occupancy > 0.5), site.copies)
    return placements.applied(particles), patterns


def _with_ctf_state(particles: Particles, record: RunRecord) -> Particles:
    """Few files say whether images were phase-flipped. The images may, or else the run's do."""
    if particles.ctf is None or particles.ctf_state != "raw" or particles.ctf_state_is_certain:
        return particles
    evidence = flipping_evidence(particles)
    was_flipped = record.inputs.get("ctf_state") == "phase-flipped"
    is_flipped = evidence > 0 if abs(evidence) >= DECISIVE else was_flipped
    return attrs.evolve(particles, ctf_state="phase-flipped" if is_flipped else "raw")


def _check_grid(state: ModelState, particles: Particles) -> None:
    """Refuse particles whose images cannot hold the model."""
    if not len(particles):
        raise InputError(f"{particles.name}: there are no particles")
    pixel_sizes, band = particles.pixel_sizes_angstrom, state.band
    width, needed = (particles.boxes * pixel_sizes).min(), 2 * band.box_radius_angstrom
    if (
        width < _LEAST_WIDTH * needed
        or 2 * _LEAST_WIDTH * pixel_sizes.max() > band.resolution_angstrom
    ):
        raise InputError(
            f"{particles.name}: its boxes are {width:.0f} Å wide, with pixels of "
            f"{pixel_sizes.max():g} Å. The run's model needs at least {needed:.0f} Å, and at most "
            f"{band.resolution_angstrom / 2:g} Å. Extract them as the run's were, or run on them"
        )
