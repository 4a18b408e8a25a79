import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from oe_framework.maths.bessel import BesselTable, bessel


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
