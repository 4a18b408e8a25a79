"""A made-up protein with a subunit that its homolog lacks."""

import attrs
import numpy as np
import scipy

from oe_framework.data.atoms import density_of_points
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Symmetry, as_symmetry
from oe_framework.maths.voxels import positions_angstrom

_BEAD_VOLUME = 400.0  # Å³: about three residues.


def phantom(
    symmetry: Symmetry | str = "C1",
    *,
    box: int = 48,
    voxel_size_angstrom: float = 4.0,
    seed: int = 0,
) -> tuple[Volume, Volume]:
    """Return (molecule, homolog): lumpy domains that fill about two thirds of the box's width.

    The homolog lacks one domain on the surface, in every copy. Both are in one frame, centred on
    the molecule's mass.
    """
    group, rng = as_symmetry(symmetry), np.random.default_rng(seed)
    radius = 0.34 * box * voxel_size_angstrom
    count = max(4, round(14 / group.order**0.75))
    size = 0.62 * radius / (count * group.order) ** (1 / 3)
    centres = _spread_out(rng, group, count + 1, radius - size)
    centres = centres[np.argsort(np.linalg.norm(centres, axis=1))]
    domains = [_domain(rng, centre, size) for centre in centres]
    whole, core = (
        (np.concatenate(parts) @ group.rotations.mT).reshape(-1, 3)
        for parts in (domains, domains[:-1])
    )
    centre, blur = whole.mean(axis=0), max(2.0, 0.7 * voxel_size_angstrom)
    molecule, homolog = (
        density_of_points(
            beads - centre, np.full(len(beads), _BEAD_VOLUME), box, voxel_size_angstrom, blur
        )
        for beads in (whole, core)
    )
    return molecule, homolog


def copies_of(molecule: Volume, homolog: Volume, symmetry: Symmetry | str) -> list[Volume]:
    """Split what a homolog lacks into its symmetry copies, for `Microscope.simulate`.

    Both maps are on one grid, with the group's axes through its middle.
    """
    difference = attrs.evolve(molecule, data=molecule.data - homolog.data)
    points = positions_angstrom(np.ones(difference.data.shape, bool), molecule.voxel_size_angstrom)
    weights, rotations = np.abs(difference.data).ravel(), as_symmetry(symmetry).rotations
    centre = points[weights.argmax()]
    for _ in range(3):  # From the peak to the middle of its copy.
        centres = np.unique((rotations @ centre).round(3) + 0.0, axis=0)
        _, owners = scipy.spatial.KDTree(centres).query(points)
        centre = np.average(points, axis=0, weights=weights * (owners == owners[weights.argmax()]))
    owners = owners.reshape(difference.data.shape)
    return [
        attrs.evolve(difference, data=difference.data * (owners == n)) for n in range(len(centres))
    ]


def _in_ball(rng: np.random.Generator, count: int) -> Array:
    points = rng.standard_normal((count, 3))
    return points * (rng.uniform(size=count) ** (1 / 3) / np.linalg.norm(points, axis=1))[:, None]


def _spread_out(rng: np.random.Generator, group: Symmetry, count: int, radius: float) -> Array:
    """Choose centres one by one, each the best of a few at keeping clear of all the copies."""
    centres = np.empty((0, 3))
    for _ in range(count):
        options = _in_ball(rng, 12) * radius
        copies = options @ group.rotations.mT
        gaps = np.linalg.norm(copies[:, :, None] - centres, axis=-1).min(
            axis=(0, 2), initial=radius
        )
        own = np.linalg.norm(copies[1:] - options, axis=-1).min(axis=0, initial=radius)
        centres = np.vstack([centres, options[np.minimum(gaps, own).argmax()]])
    return centres


def _domain(rng: np.random.Generator, centre: Array, size: float) -> Array:
    axes = np.linalg.qr(rng.standard_normal((3, 3)))[0] * size * np.array([[1.25], [1.0], [0.8]])
    return centre + _in_ball(rng, max(6, round(4.19 * size**3 / _BEAD_VOLUME))) @ axes
