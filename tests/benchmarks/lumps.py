"""Planting a lump of protein on a phantom, and telling whether a run found it."""

import attrs
import numpy as np
import scipy

from oe_framework import Symmetry, Verdict
from oe_framework.analysis.masses import PROTEIN_KDA_PER_ANGSTROM3
from oe_framework.data.volume import interior_level
from oe_framework.maths.voxels import positions_angstrom

NEAR_ANGSTROM = 10.0  # A site whose centre is this close to the lump is the lump.


def with_lump(molecule, group, mass_kda, sign, rng):
    """Fill, or empty, the voxels nearest to a place on the surface."""
    protein = interior_level(molecule)  # Over 2 in an icosahedral phantom, whose domains overlap.
    filled, rotations = np.clip(molecule.data / protein, 0, 1).ravel(), Symmetry(group).rotations
    voxel = molecule.voxel_size_angstrom
    points = positions_angstrom(np.ones(molecule.data.shape, bool), voxel)
    copies = rotations @ rng.choice(points[(filled > 0.3) & (filled < 0.6)])
    distance = scipy.spatial.KDTree(copies).query(points)[0]
    room = 1 - filled if sign > 0 else filled
    voxels = len(rotations) * mass_kda / PROTEIN_KDA_PER_ANGSTROM3 / voxel**3

    def lump(radius):
        return room * np.clip((radius - distance) / voxel + 0.5, 0, 1)

    radius = scipy.optimize.brentq(lambda r: lump(r).sum() - voxels, -voxel, 500)
    change = sign * protein * lump(radius).reshape(molecule.data.shape)
    inside = np.abs(change) > np.abs(change).max() / 2
    return attrs.evolve(molecule, data=molecule.data + change), points[inside.ravel()]


def outcome(result, lump):
    if result.verdict is not Verdict.SUPPORTED:
        return "missed"
    centres = np.array([site.centre_in_homolog_angstrom for site in result.sites]).reshape(-1, 3)
    gaps = scipy.spatial.KDTree(lump).query(centres)[0]
    return "found" if (gaps < NEAR_ANGSTROM).any() else "misplaced"
