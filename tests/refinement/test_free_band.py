"""What counts as a sign, past the band of the alignment, that poses were found."""

import attrs
import numpy as np
import pytest
import scipy

from oe_framework import phantom
from oe_framework.maths.band import Band
from oe_framework.model.body import Body
from oe_framework.model.imaging import Imaging
from oe_framework.projection.grid import Grid
from oe_framework.refinement.backprojection import Backprojection
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.free_band import FreeBand, look_past
from oe_framework.refinement.half_set import HalfSet

GRID, ALIGNED_TO = Grid(Band(10, 96)), 12.0


def seen(density, homolog):
    """Test a homolog against half sets whose images add up to a cube, with uneven coverage."""
    rng, transform = np.random.default_rng(0), scipy.fft.rfftn(density)
    imaging = Imaging(envelope=np.ones(1), noise=np.ones(1), centring_error=0.01)
    model = ForwardModel(grid=GRID, body=Body(homolog, 65.0), imaging=imaging)
    half = HalfSet(images=None, power_range=None, model=model, difference=0 * density)
    past = (GRID.radii_3d > ALIGNED_TO) & (GRID.radii_3d < GRID.limit)
    typical = 1 / np.mean(np.abs(transform[past]) ** 2)

    def half_set():
        precision = typical * rng.uniform(0.3, 3, transform.shape)
        noise = rng.standard_normal((*transform.shape, 2)) @ [1, 1j]
        backprojection = Backprojection(
            GRID, precision * transform + np.sqrt(precision) * noise, precision
        )
        return attrs.evolve(half, backprojection=backprojection)

    return look_past([half_set(), half_set()], ALIGNED_TO, order=1)


@pytest.fixture(scope="module")
def homolog():
    return phantom(seed=0)[0]


def test_the_homolog_shows(homolog):
    found = seen(GRID.density(homolog), homolog)
    assert found.shows_homolog and found.shows_shape


def test_another_molecule_shows_a_shape_and_not_the_homolog(homolog):
    found = seen(GRID.density(phantom(seed=1)[0]), homolog)
    assert not found.shows_homolog and found.shows_shape


@pytest.mark.parametrize(
    ("z", "expected", "shows", "lacks"),
    [(1, 3, False, False), (1, 12, False, True), (7, 30, False, True), (7, 9, True, False)],
)
def test_failing_to_show_counts_only_if_the_right_homolog_would_have(z, expected, shows, lacks):
    found = FreeBand(homolog_z=z, signal_z=0, correlation=0.5, chance=0.03, expected_z=expected)
    assert (found.shows_homolog, found.lacks_homolog) == (shows, lacks)


def test_a_chance_likeness_in_a_large_group_does_not_show_the_homolog():
    assert not FreeBand(homolog_z=8, signal_z=8, correlation=0.3, chance=0.2).shows_homolog


def test_a_round_shell_is_no_sign_of_another_molecule(homolog):
    """Images of a hollow molecule add up to one under any poses, the wrong ones too."""
    shell = np.exp(-(((GRID.distances - 0.28) / 0.02) ** 2))
    assert not seen(shell, homolog).shows_shape
