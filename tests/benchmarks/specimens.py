"""Particles together with the molecule that they are of: made up, or real with its model."""

import attrs
import numpy as np
import scipy

from oe_framework import (
    Band,
    Microscope,
    Particles,
    Reconstructor,
    Symmetry,
    Volume,
    assign,
    phantom,
    read_homolog,
    read_particles,
)
from oe_framework.analysis.masses import PROTEIN_KDA_PER_ANGSTROM3
from oe_framework.autocorrelation.conditions.shell import surface_layer
from oe_framework.data.homolog import Homolog
from oe_framework.data.volume import interior_level
from oe_framework.simulation.microscope import project

GROUPS = "C1", "C2", "C3", "C4", "C6", "D2", "D3", "T", "O", "I"
VOXEL_ANGSTROM, MOLECULE_BOX, BOX = 5.5, 26, 32


@attrs.frozen(kw_only=True, eq=False)
class Specimen:
    """`molecule` is on the particles' grid, in the frame of the poses, in kDa/Å³."""

    particles: Particles
    molecule: Volume
    group: str
    angles_degrees: np.ndarray
    origins_angstrom: np.ndarray

    def kda(self, volume):
        """Return the mass of a map like the molecule's, for one symmetry copy."""
        total = volume.data.sum() * volume.voxel_size_angstrom**3
        return float(total / Symmetry(self.group).order)

    def with_added(self, changes):
        """Return the particles, with each (volume, rows) projected in as their own molecule is."""
        images, gain = self.particles.images().astype(np.float32), self._gain()
        for volume, rows in changes:
            if len(rows):
                added = scipy.fft.rfft2(self._projected(volume, rows)) * gain
                images[rows] += scipy.fft.irfft2(added, images.shape[1:])
        return Particles.from_array(
            images,
            pixel_size_angstrom=self.particles.pixel_size_angstrom,
            ctf=self.particles.ctf,
            origins_angstrom=self.particles.origins_angstrom,
        )

    def _projected(self, volume, rows):
        ctf = None if self.particles.ctf is None else self.particles.ctf[rows]
        origins = self.origins_angstrom[rows]
        return project(volume, self.angles_degrees[rows], ctf=ctf, origins_angstrom=origins)

    def _gain(self):
        """Fit the images' scale and fall-off, ring by ring."""
        rows, box = np.arange(min(len(self.particles), 1000)), self.particles.box
        seen = scipy.fft.rfft2(self.particles[rows].images())
        own = scipy.fft.rfft2(self._projected(self.molecule, rows))
        rings = np.rint(box * np.hypot(np.fft.fftfreq(box)[:, None], np.fft.rfftfreq(box)))
        rings = rings.astype(int).clip(3, box // 2 - 1)  # Neighbours spoil the lowest.
        cross, power = (
            np.bincount(rings.ravel(), (each * own.conj()).real.sum(axis=0).ravel())
            for each in (seen, own)
        )
        return cross[rings] / power[rings]


def made_up(group, seed):
    """Return a phantom on the particles' grid."""
    molecule = phantom(group, box=MOLECULE_BOX, voxel_size_angstrom=VOXEL_ANGSTROM, seed=seed)[0]
    return molecule.resampled(BOX, VOXEL_ANGSTROM)


def as_in_ice(volume, rng):
    """Give a molecule what no model of it has: a water shell, and misfit spread all through it."""
    smooth = volume.blurred(4.0)
    shell = rng.uniform(0, 0.5) * surface_layer(smooth.data, interior_level(smooth))
    field = Volume(rng.standard_normal(volume.data.shape), VOXEL_ANGSTROM).blurred(6.0).data
    return attrs.evolve(
        volume, data=volume.data * (1 + rng.uniform(0, 0.08) * field / field.std()) + shell
    )


def simulated(rng):
    """Draw a molecule, a symmetry, a count, and the faults of a real data set."""

    def sometimes(low, high):
        return float(rng.uniform(low, high)) if rng.random() < 0.5 else 0.0

    group = str(rng.choice(GROUPS))
    molecule = made_up(group, int(rng.integers(1 << 30)))
    microscope = Microscope(
        snr=float(np.exp(rng.uniform(np.log(0.05), np.log(0.4)))),
        astigmatism_angstrom=400,
        centring_error_angstrom=float(rng.uniform(0, 4)) + sometimes(0, 6),
        preferred_views=sometimes(0, 0.6),
        coloured_noise=bool(rng.random() < 0.5),
        junk=sometimes(0, 0.3),
        crowding=sometimes(0.15, 0.7),
    )
    count = int(np.exp(rng.uniform(np.log(500), np.log(4000))))
    imaged = as_in_ice(molecule, rng) if rng.random() < 0.5 else molecule
    simulation = microscope.simulate(imaged, count, seed=int(rng.integers(1 << 30)))
    return Specimen(
        particles=simulation.particles(),
        molecule=attrs.evolve(molecule, data=molecule.data * PROTEIN_KDA_PER_ANGSTROM3),
        group=group,
        angles_degrees=simulation.angles_degrees,
        origins_angstrom=simulation.origins_angstrom,
    )


def real(particles_file, model_file, group):
    """The poses, which serve only to plant things in the images, come from `assign`."""
    particles, model = read_particles(particles_file), read_homolog(model_file)
    result = Reconstructor(symmetry=group, recentre=False).run(particles, model)
    posed, pixel = assign(result, particles).particles, particles.pixel_size_angstrom
    on_axes = Homolog.measure(model, Symmetry(group)).on_grid(
        Band(2 * pixel, particles.box * pixel / 2)
    )
    offset = np.array(result.record["found"]["homolog_offset_angstrom"])
    molecule = on_axes.blurred(2.0).resampled(particles.box, pixel, -offset)
    scale = model.model.mass_kda / (molecule.data.sum() * pixel**3)
    return Specimen(
        particles=particles,
        molecule=attrs.evolve(molecule, data=molecule.data * scale),
        group=group,
        angles_degrees=posed.angles_degrees,
        origins_angstrom=posed.origins_angstrom,
    )
