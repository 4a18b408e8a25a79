import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from oe_framework.maths.arrays import gauss_legendre, local_interpolation
from oe_framework.testing.strategies import generators


@given(generators(), st.integers(2, 12))
def test_local_interpolation_is_exact_for_polynomials_whatever_lies_far_away(rng, width):
    nodes, points = gauss_legendre(60, 0, 1)[0], rng.uniform(0, 0.5, 20)
    polynomial = np.polynomial.Polynomial(rng.standard_normal(width))
    values = np.where(nodes < 0.8, polynomial(nodes), 1e6)
    found = local_interpolation(nodes, points, width) @ values
    np.testing.assert_allclose(found, polynomial(points), atol=1e-9)
