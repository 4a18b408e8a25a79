"""The residues of an atomic model that a site touches or covers."""

import numpy as np
import scipy

from oe_framework.data.model import Model
from oe_framework.maths.arrays import Array

Stretch = tuple[str, int, int]

# From a site's edge to an atom that it touches. Atoms in contact are up to 4.5 Å apart, and the
# site's own lie a little inside its edge.
CONTACT_ANGSTROM = 3.0
_LEAST_ATOMS = 2  # At these resolutions, one atom near a site says nothing of its residue.
_MOST_GAP = 3  # Residues. A helix touches with every third or fourth.


def nearest_to_first_chain(model: Model, centres_angstrom: Array) -> int:
    """Choose among (n, 3) copies of a site the one beside the earliest atoms of the file."""
    if not len(model.positions_angstrom):
        return 0
    gaps = (np.linalg.norm(model.positions_angstrom - at, axis=1) for at in centres_angstrom)
    return int(np.argmin([each.argmin() for each in gaps]))


def stretches_near(model: Model, points_angstrom: Array, reach_angstrom: float) -> list[Stretch]:
    """Return (chain, first, last) for what is within reach of (n, 3) points, most atoms first."""
    tree = scipy.spatial.KDTree(points_angstrom)
    near = np.isfinite(tree.query(model.positions_angstrom, distance_upper_bound=reach_angstrom)[0])
    atoms_in: dict[Stretch, int] = {}
    for chain in np.unique(model.chains[near]):
        ours = model.residue_numbers[near & (model.chains == chain)]
        numbers, counts = np.unique(ours, return_counts=True)
        numbers, counts = numbers[counts >= _LEAST_ATOMS], counts[counts >= _LEAST_ATOMS]
        breaks = np.flatnonzero(np.diff(numbers) > _MOST_GAP + 1) + 1
        for run, atoms in zip(np.split(numbers, breaks), np.split(counts, breaks), strict=True):
            if len(run):
                atoms_in[str(chain), int(run[0]), int(run[-1])] = int(atoms.sum())
    return sorted(atoms_in, key=atoms_in.__getitem__, reverse=True)
