import numpy as np
import pytest
from helpers import blobs, gap, hartley_of_blobs
from hypothesis import given, settings

from oe_framework import (
    Band,
    Spectrum,
    Symmetry,
)
from oe_framework.data.spectrum import in_band
from oe_framework.maths.arrays import fibonacci_hemisphere
from oe_framework.maths.harmonics import Harmonics
from oe_framework.testing.strategies import generators, symmetries

BAND = Band(10.0, 48.0)
few = settings(max_examples=10)


@few
@given(symmetries(), generators())
def test_the_spectrum_is_the_transform_of_the_symmetrised_map(symmetry, rng):
    centres, harmonics, points = (
        rng.uniform(-14, 14, (3, 3)),
        Harmonics(symmetry, 26),
        fibonacci_hemisphere(15),
    )
    spectrum = Spectrum.from_volume(blobs(centres), BAND, harmonics)
    copies = (centres @ symmetry.rotations.mT).reshape(-1, 3)
    expected = hartley_of_blobs(copies, points[:, None] * BAND.nodes[:, None]) / symmetry.order
    assert gap(np.einsum("lap,lak->pk", harmonics.at(points), spectrum.values), expected) < 1e-3


@few
@pytest.mark.parametrize("group", ["C1", "C2", "C3", "C4"])
@given(generators())
def test_moving_a_spectrum_moves_the_map(group, rng):
    centres, harmonics = rng.uniform(-10, 10, (3, 3)), Harmonics(Symmetry(group), 24)
    axes = harmonics.symmetry.free_axes
    amounts = rng.uniform(-5, 5, len(axes))
    shift = amounts @ axes
    here, there = (
        Spectrum.from_volume(blobs(c), BAND, harmonics) for c in (centres, centres + shift)
    )
    assert gap(here.translated(shift).values, there.values) < 1e-3
    slope = (here.translated(1e-3 * shift).values - here.translated(-1e-3 * shift).values) / 2e-3
    assert gap(np.tensordot(amounts, here.slopes(), 1), slope) < 1e-5


@few
@given(symmetries(), generators())
def test_a_spectrum_is_the_same_in_a_narrower_band(symmetry, rng):
    volume, narrow = (
        blobs(rng.uniform(-10, 10, (3, 3))),
        (Band(16.0, 48.0), Harmonics(symmetry, 14)),
    )
    wide = Spectrum.from_volume(volume, BAND, Harmonics(symmetry, 24))
    assert gap(in_band(wide, *narrow).values, Spectrum.from_volume(volume, *narrow).values) < 1e-3


@pytest.mark.parametrize("box", [32, 33])
@pytest.mark.parametrize("group", ["C2", "C3", "C4", "D6", "C8", "O"])
def test_turns_of_the_grid_give_the_symmetrised_map(group, box, rng):
    symmetry, centres = Symmetry(group), rng.uniform(-14, 14, (3, 3))
    spectrum = Spectrum.from_volume(blobs(centres, box, width=6), BAND, Harmonics(symmetry, 26))
    copies = (centres @ symmetry.rotations.mT).reshape(-1, 3)
    expected = blobs(copies, box, width=6).data / symmetry.order
    assert gap(spectrum.to_volume(box, 3.0).data, expected) < 3e-3
