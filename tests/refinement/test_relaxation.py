import numpy as np
import pytest

from oe_framework import Band, Symmetry, phantom
from oe_framework.model.body import Body
from oe_framework.model.imaging import Imaging
from oe_framework.projection.grid import Grid
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.relaxation import related_orientations


@pytest.mark.parametrize(
    ("own", "imposed", "related"),
    [
        ("C1", "C1", 1),
        ("C4", "C4", 1),
        ("C4", "C1", 4),
        ("D3", "C3", 2),
        ("D3", "C1", 6),
        ("O", "C1", 24),
    ],
)
def test_a_homologs_own_group_is_found(own, imposed, related):
    model = ForwardModel(
        grid=Grid(Band(14, 77)),
        body=Body(phantom(own, box=28, voxel_size_angstrom=5.5, seed=3)[0], 55.0),
        imaging=Imaging(envelope=np.ones(1), noise=np.ones(1), centring_error=0.01),
    )
    orientations = related_orientations(model, Symmetry(imposed).rotations)
    assert (1 if orientations is None else len(orientations)) == related
    for turn in () if orientations is None else orientations:
        assert np.abs(Symmetry(own).rotations - turn).max(axis=(1, 2)).min() < 0.05
