import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from oe_framework.maths.bessel import (
    BesselTable,
    bessel,
    scaled_modified_bessels,
    spherical_bessels,
)


@given(st.floats(3, 200))
def test_they_are_scipys(limit):
    orders, x = np.arange(int(limit) + 1)[:, None], np.linspace(0, limit, 37)
    exact = special.jv(orders, x)
    assert np.abs(bessel(orders, x) - exact).max() < 1e-12
    assert np.abs(BesselTable.up_to(limit).at(orders, x) - exact).max() < 1e-5


def test_no_root_is_missed():
    orders, roots = BesselTable.up_to(40).roots()
    for order in (0, 1, 17):
        exact = special.jn_zeros(order, 20)
        ours = roots[(orders == order) & (roots < 40)]
        np.testing.assert_allclose(ours, exact[exact < 40], rtol=1e-10)


@given(st.integers(0, 170), st.floats(0.01, 170))
def test_the_spherical_ones_are_scipys(degree, limit):
    x, degrees = np.linspace(0, limit, 12).reshape(3, 4), np.arange(degree + 1)[:, None, None]
    expected = special.spherical_jn(degrees, x)
    np.testing.assert_allclose(spherical_bessels(degree, x), expected, atol=1e-11)


@given(st.integers(0, 170), st.floats(0.01, 5000))
def test_the_modified_ones_are_scipys(degree, limit):
    x, degrees = np.geomspace(limit / 1000, limit, 12), np.arange(degree + 1)[:, None]
    expected = special.ive(degrees + 0.5, x) * np.sqrt(np.pi / (2 * x))
    np.testing.assert_allclose(scaled_modified_bessels(degree, x), expected, atol=1e-11)
