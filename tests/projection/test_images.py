import numpy as np
import pytest

from oe_framework import Particles
from oe_framework.maths.band import Band
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import Images

GRID = Grid(Band(10, 48))


def read(images, normalise=False):
    particles = Particles.from_array(np.float32(images), pixel_size_angstrom=3.0)
    return Images.read(particles, GRID, normalise=normalise, dark=False).seen


@pytest.mark.parametrize("box", [32, 40])
def test_an_image_is_read_as_the_transform_of_its_middle_whatever_its_level(rng, box):
    images, (kx, ky) = rng.standard_normal((70, box, box)), GRID.k.astype(int)
    middle = slice(box // 2 - 16, box // 2 + 16)
    expected = np.fft.fft2(np.fft.ifftshift(images[:, middle, middle], (1, 2)), norm="ortho")
    np.testing.assert_allclose(read(images + 100), expected[:, ky, kx], atol=2e-3)


def test_a_damaged_image_counts_as_blank_and_spoils_no_other(rng):
    images = rng.standard_normal((4, 32, 32))
    whole = read(images, normalise=True)
    images[0, 0, 0], images[1, 16, 16], images[2] = np.nan, np.inf, 7
    found = read(images, normalise=True)
    assert not found[:3].any() and np.allclose(found[3], whole[3])
