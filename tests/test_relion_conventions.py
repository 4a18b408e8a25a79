"""Conventions, against numbers printed by RELION 3.1.3."""

import numpy as np
import pytest
from helpers import blobs

from oe_framework import Ctf, Symmetry, Volume, fsc
from oe_framework.simulation import project

# One operator of each group, from `relion_refine --sym GROUP --print_symmetry_ops`.
OPERATORS = {
    "D3": [-0.5, 0.866, 0.0, -0.866, -0.5, 0.0, 0.0, 0.0, 1.0],
    "T": [-0.5, -0.2887, -0.8165, 0.2887, 0.8333, -0.4714, 0.8165, -0.4714, -0.3333],
    "O": [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0],
    "I": [0.5, 0.809, 0.309, -0.809, 0.309, 0.5, 0.309, -0.5, 0.809],
    "I1": [0.809, -0.5, -0.309, 0.5, 0.309, 0.809, -0.309, -0.809, 0.5],
    "I2": [0.5, 0.809, 0.309, -0.809, 0.309, 0.5, 0.309, -0.5, 0.809],
    "I3": [-0.9472, -0.1625, -0.2764, -0.1625, -0.5, 0.8506, -0.2764, 0.8506, 0.4472],
    "I4": [0.8618, 0.4253, 0.2764, -0.4253, 0.309, 0.8506, 0.2764, -0.8506, 0.4472],
}


@pytest.mark.parametrize("name", OPERATORS)
def test_symmetry_axes(name):
    ours = Symmetry(name).rotations.reshape(-1, 9)
    assert np.abs(ours - OPERATORS[name]).max(axis=1).min() < 1e-3


def test_ctf_with_astigmatism_phase_plate_and_envelope():
    """The ratio of the transforms from `relion_project` with and without --ctf; 32 px at 2 Å."""
    ctf = Ctf(
        defocus_u_angstrom=[15000, 6000],
        defocus_v_angstrom=[12000, 7000],
        defocus_angle_degrees=[30, 110],
        phase_shift_degrees=[0, 70],
        b_factor_angstrom2=[0, 80],
        scale=[1, 0.8],
        spherical_aberration_mm=2,
    )
    kx, ky = np.transpose([(0, 0), (3, 0), (0, 5), (4, 6), (-4, 6), (9, 2)]) / 64
    expected = [
        [0.1, 0.8939, -0.98162, -0.92816, -0.06899, 0.05304],
        [0.77535, 0.59272, -0.32733, 0.13618, -0.15034, -0.3627],
    ]
    np.testing.assert_allclose(ctf.evaluate(kx, ky), expected, atol=2e-5)
    np.testing.assert_allclose(ctf.evaluate(np.float32(kx), np.float32(ky)), expected, atol=1e-4)


def test_angles_and_origins():
    """Where `relion_project` puts a blob at (10, −6, 4) Å: the centroid of the image⁴."""
    images = project(
        blobs([(10, -6, 4)], 32, 2.0, 3.0),
        np.array([(0, 0, 0), (35, 70, -50), (-120, 130, 20)]),
        origins_angstrom=np.array([(6, -4), (0, 0), (-3, 5)]),
    )
    images = images.astype(float) ** 4
    axis = (np.arange(32) - 16) * 2.0
    found = (
        np.column_stack([images.sum(1) @ axis, images.sum(2) @ axis]) / images.sum((1, 2))[:, None]
    )
    np.testing.assert_allclose(found, [(4.037, -2.022), (6.787, -8.481), (3.991, 7.049)], atol=0.05)


def test_fsc():
    """From `relion_image_handler --fsc`."""
    rng = np.random.default_rng(0)
    first = rng.standard_normal((16,) * 3)
    curve = fsc(Volume(first, 2), Volume(first + rng.standard_normal((16,) * 3), 2))
    expected = [0.730384, 0.787964, 0.670711, 0.637053, 0.697706, 0.738059, 0.718770, 0.711978]
    np.testing.assert_allclose(curve.values[1:], expected, atol=2e-6)
