"""A model for a run that saved none: one without poses, or one of an earlier release."""

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, distances
from oe_framework.maths.band import Band
from oe_framework.maths.symmetry import Cosets
from oe_framework.model.component import Component, Composition
from oe_framework.model.mask import inside
from oe_framework.model.state import ModelState
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import Reader
from oe_framework.refinement.forward import body_of, density_unit
from oe_framework.refinement.rounds import Task
from oe_framework.refinement.schedule import settle
from oe_framework.results.record import RunRecord
from oe_framework.results.result import Result
from oe_framework.runtime.errors import InputError

_FEWEST = 20  # Images in each half set, to learn the noise from.


def state_from_maps(result: Result, particles: Particles) -> ModelState:
    """Take the densities from a run's maps, and fit the imaging to a sample of the particles."""
    if np.bincount(particles.half_sets, minlength=2).min() < _FEWEST:
        raise InputError(
            f"{particles.name}: sorting needs at least {_FEWEST} particles in each half set"
        )
    record, width = result.typed_record, (particles.boxes * particles.pixel_sizes_angstrom).min()
    found = record.found
    grid = Grid(Band(found.resolution_angstrom, width / 2))
    homolog = grid.volume(grid.density(result.homolog, found.homolog_offset_angstrom))

    def in_the_model(volume: Volume) -> Array:
        return grid.density(volume, found.homolog_offset_angstrom) / density_unit(homolog)

    densities = {
        index: grid.volume(in_the_model(result.density(site)))
        for index, site in enumerate(result.sites)
        if site.varies and result.has_density(site)
    }
    whole = grid.volume(in_the_model(result.difference))
    mean, composition, site_entries = _divided(record, whole, densities)
    rounds = settle(
        Task(
            particles=particles,
            reader=Reader(grid=grid, normalise=found.normalised, dark=found.polarity == "dark"),
            body=body_of(
                homolog, float(distances(*homolog.axes_angstrom())[inside(homolog)].max())
            ),
            symmetry=record.symmetry,
            starts=[grid.volume(mean)] * 2,
            reject_outliers=bool(record.configuration.get("reject_outliers", True)),
            is_dense=found.is_dense,
        )
    )
    if not rounds.is_alignable:
        raise InputError(
            f"{particles.name}: single images are too faint to align, so their poses and classes "
            "would be those of noise"
        )
    return attrs.evolve(
        rounds.state(rounds.halves[0].model, mean),
        composition=composition,
        site_entries=site_entries,
        offset_angstrom=found.homolog_offset_angstrom,
    )


def _divided(
    record: RunRecord, whole: Volume, densities: dict[int, Volume]
) -> tuple[Array, Composition | None, dict[int, Array]]:
    """Return the mean difference, its components, and the pattern entries of their sites."""
    symmetry, sites = record.symmetry, record.sites
    if all(site.is_belt for site in sites):
        return whole.data, None, {}
    if not densities:  # Then a particle has all of the difference, or none of it.
        share = min(site.occupancy or 1.0 for site in sites)
        entries = {i: np.zeros(site.copies, int) for i, site in enumerate(sites) if site.varies}
        component = Component(whole, Cosets.as_one(symmetry), share)
        return np.float32(share) * whole.data, Composition([component], 0 * whole.data), entries

    mean, rest, entries, first = whole.data.copy(), whole.data.copy(), {}, 0
    components = []
    for index, density in densities.items():
        site = sites[index]
        copies = Cosets.of(symmetry, np.array(site.centre_angstrom), site.copies)
        component = Component(density, copies, site.occupancy or 0.0)
        every = component.every_copy.sum(axis=0)
        if site.filling == "together":
            all_copies = attrs.evolve(density, data=every)
            component = Component(all_copies, Cosets.as_one(symmetry), component.occupancy)
        elif site.stoichiometry is not None and len(copies) == site.copies:
            component = attrs.evolve(component, stoichiometry=np.array(site.stoichiometry))
        mean -= (1 - component.occupancy) * every
        rest -= every
        entries[index] = first + np.resize(np.arange(len(component.copies)), site.copies)
        first += len(component.copies)
        components.append(component)
    return mean, Composition(components, rest), entries
