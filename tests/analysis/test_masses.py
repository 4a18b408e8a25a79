"""The scale that takes a run's maps to kDa."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from oe_framework import Symmetry
from oe_framework.analysis.masses import MassScale
from oe_framework.data.atoms import density_of_points
from oe_framework.data.homolog import Homolog
from oe_framework.data.model import KDA_PER_ATOMIC_NUMBER
from oe_framework.maths.band import Band


def test_atomic_numbers_give_a_protein_its_formula_mass():
    # Hen lysozyme is C613 H959 N193 O185 S10.
    numbers = 613 * 6 + 193 * 7 + 185 * 8 + 10 * 16
    assert numbers * KDA_PER_ATOMIC_NUMBER == pytest.approx(14.313, rel=0.005)


def ring_in_kda(turn):
    """Weigh a flat ring that nearly fills the box, from a file that has it turned."""
    symmetry = Symmetry("C6")
    unit = np.random.default_rng(0).normal((50, 0, 0), (12, 12, 8), (150, 3))
    points = np.concatenate([unit @ each.T for each in symmetry.rotations])
    volume = density_of_points(turn.apply(points), np.ones(len(points)), 96, 2.4, 4.0)
    homolog = Homolog.measure(volume, symmetry)
    as_imaged = homolog.on_grid(Band(resolution_angstrom=12, box_radius_angstrom=100))
    [density] = MassScale.measure(homolog, as_imaged).densities(as_imaged)
    return np.linalg.norm(density.data)


@pytest.mark.parametrize("seed", range(3))
def test_a_mass_does_not_depend_on_the_frame_of_the_homologs_file(seed):
    turned = ring_in_kda(Rotation.random(random_state=seed))
    assert turned == pytest.approx(ring_in_kda(Rotation.identity()), rel=0.01)
