import numpy as np
import pytest
from helpers import blobs

from oe_framework import (
    Microscope,
    Particles,
    Reconstructor,
    SampleCovariance,
)
from oe_framework.covariance.extent import polarity, signal_radius_angstrom
from oe_framework.covariance.survey import survey


@pytest.mark.parametrize("level", [0.0, 7.0, -0.1, 1234.567])
def test_outliers_and_blank_images_are_left_out(particles, level):
    images = particles[:400].images()
    images[3], images[10, 8:18, 8:18] = level, 25.0
    moments = Reconstructor(resolution_angstrom=14).moments(
        Particles.from_array(images, pixel_size_angstrom=5.5)
    )
    assert (moments.count, moments.rejected) == (398, 2)


@pytest.mark.parametrize(("sign", "name"), [(1, "bright"), (-1, "dark")])
def test_size_and_polarity_come_from_the_data(particles, pair, sign, name):
    flipped = Particles.from_array(
        sign * particles.images(), pixel_size_angstrom=5.5, ctf=particles.ctf
    )
    covariance = SampleCovariance().estimate(Reconstructor(resolution_angstrom=14).moments(flipped))
    reach = np.linalg.norm(np.argwhere(pair[0].data > 0.2) - 14, axis=1).max() * 5.5
    assert reach < signal_radius_angstrom(covariance) < 1.5 * reach
    assert polarity(covariance, reach) == name


def test_the_band_stops_where_the_signal_does(rng):
    centres = rng.uniform(-25, 25, (12, 3))
    found = [
        survey(
            Microscope(snr=0.2).simulate(blobs(centres, 40, 3.5, width), 1500).particles()
        ).band.resolution_angstrom
        for width in (2.5, 10.0)
    ]
    assert found[0] == 10
    assert 12 < found[1] <= 20
