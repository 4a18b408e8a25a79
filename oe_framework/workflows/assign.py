"""After a run: every particle's pose and class, under that run's map."""

import itertools
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import attrs
import numpy as np

from oe_framework.analysis.sites import Site
from oe_framework.analysis.verdict import Verdict
from oe_framework.data.digest import digest, signature
from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass, Sorted
from oe_framework.data.volume import Volume
from oe_framework.io.inputs import read_recorded_particles
from oe_framework.io.mrc import read_map
from oe_framework.io.records import read_run
from oe_framework.maths.arrays import Array, distances
from oe_framework.maths.band import Band
from oe_framework.maths.symmetry import Cosets, Symmetry
from oe_framework.model.patterns import binomial
from oe_framework.model.structure import Component, Structure
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import Reader
from oe_framework.refinement.counting import Counter, Gauge
from oe_framework.refinement.forward import density_unit
from oe_framework.refinement.rounds import Refinement, Task
from oe_framework.refinement.schedule import settle
from oe_framework.refinement.sorter import Sorter
from oe_framework.refinement.streaming import COLUMNS, sort_all
from oe_framework.report.answer import density_file
from oe_framework.results.record import RunRecord
from oe_framework.results.result import Result
from oe_framework.runtime.checkpoint import Checkpoint
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.parallel import Submitter

_FEWEST = 20  # Images in each half set, to learn the noise from.
_VOXELS_PER_WAVE = 4  # At the resolution: enough to turn a map by interpolation.
_SURFACE = 0.25  # Of the highest density.


@attrs.frozen(eq=False)
class Reference:
    """What sorting needs of a run. `name` is for messages.

    Attributes:
        densities: one copy of each site that comes and goes, by its index. Runs of earlier
            releases have none.
    """

    name: str
    record: RunRecord
    homolog: Volume
    difference: Volume
    densities: Mapping[int, Volume]

    @classmethod
    def of(cls, run: Result | Path) -> "Reference":
        if isinstance(run, Result):
            record = RunRecord.of(run.record, "the result")
            sites = {i: s for i, s in enumerate(run.sites) if s.varies and run.has_density(s)}
            densities = {index: run.density(site) for index, site in sites.items()}
            return cls("the result", record, run.homolog, run.difference, densities)
        record = RunRecord.of(read_run(run), run / "run.json")
        names = {i: density_file(i + 1) for i, site in enumerate(record.sites) if site.varies}
        densities = {i: read_map(run / name) for i, name in names.items() if name in record.files}
        homolog, difference = (read_map(run / f"{each}.mrc") for each in ("homolog", "difference"))
        return cls(str(run / "run.json"), record, homolog, difference, densities)

    @property
    def has_two_states(self) -> bool:
        """Whether a particle has the whole difference or none of it, which is the surer test."""
        sites = [self.record.sites[index] for index in self.densities]
        patterns = ([state.pattern[i] for i in self.densities] for state in self.record.states)
        is_split = any(len(set(itertools.chain(*pattern))) > 1 for pattern in patterns)
        is_singly = any(site.copies > 1 and site.filling != "together" for site in sites)
        is_split |= not self.record.states
        is_constant = any(site.is_belt or site.occupancy in (0, 1) for site in self.record.sites)
        return not (sites and (is_split or is_singly or is_constant))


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
) -> tuple[Sorted, dict[int, Array]]:
    """Learn the noise and the views from a sample, then sort every particle.

    Also return, for each site whose occupancy is known, the (n, copies) that differ.
    """
    verdict = reference.record.verdict
    if not verdict.is_believed:
        raise InputError(f"{reference.name}: its verdict is {verdict}, so it has no map to sort by")
    if np.bincount(particles.half_sets, minlength=2).min() < _FEWEST:
        raise InputError(
            f"{particles.name}: sorting needs at least {_FEWEST} particles in each half set"
        )
    sorter = _sorter(reference, particles)
    maps = reference.homolog.data, reference.difference.data
    saver = Checkpoint(
        checkpoint, "sorting", signature(particles, COLUMNS, reference.record.symmetry, *maps)
    )
    found = sort_all(particles, sorter, executor, saver).applied(particles)
    holds, sites = found.classes != ParticleClass.NEITHER, reference.record.sites
    if sites and all(site.is_belt for site in sites):  # A belt is no difference here.
        found.classes[holds] = ParticleClass.LIKE_HOMOLOG
    differs = found.classes == ParticleClass.DIFFERENT
    known = {
        i: differs if s.varies else holds for i, s in enumerate(sites) if s.occupancy is not None
    }
    patterns = {index: each[:, None] for index, each in known.items()}
    if sorter.counter is not None and found.patterns is not None:
        ends = np.cumsum([len(each.copies) for each in sorter.counter.gauge.components])
        patterns |= zip(reference.densities, np.split(found.patterns, ends, axis=1), strict=False)
    shape = {index: (len(particles), sites[index].copies) for index in patterns}
    return found, {index: np.broadcast_to(each, shape[index]) for index, each in patterns.items()}


def settled(
    record: RunRecord, particles: Particles, structure: Structure
) -> tuple[Refinement, Gauge]:
    """Give a sample of a run's particles poses under the mean of a structure in the run's frame.

    Also return what measures that structure's components in them.
    """
    found, width = record.found, float((particles.boxes * particles.pixel_sizes_angstrom).min())
    grid = Grid(Band(found.resolution_angstrom, width / 2))

    def on_grid(volume: Volume) -> Volume:
        return grid.volume(grid.density(volume, found.homolog_offset_angstrom))

    homolog, components = on_grid(structure.homolog), structure.components
    difference = on_grid(structure.difference_with([each.occupancy for each in components]))
    inside = homolog.data > _SURFACE * homolog.data.max()
    task = Task(
        particles=particles,
        reader=Reader(grid=grid, normalise=found.normalised, dark=found.polarity == "dark"),
        homolog=homolog,
        radius_angstrom=float(distances(*homolog.axes_angstrom())[inside].max()),
        group=record.symmetry.rotations,
        starts=(difference, difference)
        if record.verdict is Verdict.SUPPORTED or components
        else (),
        reject_outliers=bool(record.configuration.get("reject_outliers", True)),
    )
    state = settle(task)
    if not state.is_alignable:
        raise InputError(
            f"{particles.name}: single images are too faint to align, so their poses and classes "
            "would be those of noise"
        )
    unit, other = density_unit(homolog), on_grid(structure.difference_with([0] * len(components)))
    scaled = [
        attrs.evolve(c, density=grid.volume(on_grid(c.density).data / unit)) for c in components
    ]
    return state, Gauge(state.halves[0].model, difference.data / unit, other.data / unit, scaled)


def _sorter(reference: Reference, particles: Particles) -> Sorter:
    record, counted = reference.record, {} if reference.has_two_states else reference.densities
    sites = [record.sites[index] for index in counted]
    homolog, difference, *densities = (
        _coarse(each, record.found.resolution_angstrom)
        for each in (reference.homolog, reference.difference, *counted.values())
    )
    components = tuple(map(partial(_component, record.symmetry), sites, densities))
    structure = Structure(homolog, difference, components)
    state, gauge = settled(record, particles, structure)
    offset = record.found.homolog_offset_angstrom / state.task.reader.grid.width_angstrom
    sorter = Sorter.of(state.halves[0], state, offset)
    if not components:
        return sorter
    shares = [
        binomial(len(each.copies), each.occupancy)
        if site.stoichiometry is None or len(each.copies) == 1
        else np.array(site.stoichiometry)
        for site, each in zip(sites, components, strict=True)
    ]
    return attrs.evolve(sorter, counter=Counter(gauge, shares))


def _coarse(volume: Volume, resolution_angstrom: float) -> Volume:
    """A map has the particles' box, which can be far finer than it needs, and slow to turn."""
    width = len(volume.data) * volume.voxel_size_angstrom
    box = 2 * int(np.ceil(_VOXELS_PER_WAVE * width / resolution_angstrom / 2))
    return volume if box >= len(volume.data) else volume.resampled(box, width / box)


def _component(symmetry: Symmetry, site: Site, density: Volume) -> Component:
    """Copies that go together are surer to be told as one."""
    copies = Cosets.of(symmetry, np.array(site.centre_angstrom), site.copies).rotations
    component = Component(density, copies, site.occupancy or 0.0)
    if site.filling != "together":
        return component
    whole = attrs.evolve(density, data=component.every_copy.sum(axis=0))
    return Component(whole, copies[:1], component.occupancy)
