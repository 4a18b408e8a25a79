import numpy as np
import pytest

from oe_framework.model.held_out import HeldOut
from oe_framework.model.prior import cross_validate


def chosen(chi2s, tolerance):
    trials = cross_validate(0, range(len(chi2s)), lambda _, at: at, chi2s.__getitem__, tolerance)
    return [scale for scale, _, _ in trials][-1]


def test_cross_validation_prefers_the_tighter_of_two_equal_fits():
    assert chosen([1000, 1020, 1100], 0.045) == 1
    assert chosen([1000, 1200, 1300], 0.045) == 0
    assert chosen([1000, 900, 901], 0) == 1


def test_the_held_out_z_score_has_unit_variance_in_noise(rng):
    scores = []
    for _ in range(400):
        noise = 3 * rng.standard_normal((2, 200))
        scores.append(HeldOut.of(noise, noise, noise[::-1], 0, variance=9).z_score)
    assert np.std(scores) == pytest.approx(1, abs=0.12) and abs(np.mean(scores)) < 0.2
