import numpy as np
import scipy
from hypothesis import given
from hypothesis import strategies as st

from oe_framework.maths.solvers import non_negative_fit
from oe_framework.testing.strategies import generators


@given(st.integers(1, 14), st.floats(0, 0.999), generators())
def test_a_non_negative_fit_is_as_good_as_scipys(unknowns, likeness, rng):
    columns = likeness * rng.standard_normal(60) + (1 - likeness) * rng.normal(size=(unknowns, 60))
    target = rng.standard_normal(unknowns) @ columns + 0.1 * rng.standard_normal(60)
    amounts = non_negative_fit(columns, target)
    assert amounts.min() >= 0
    best = scipy.optimize.nnls(columns.T, target)[1]
    assert np.linalg.norm(target - amounts @ columns) < best * (1 + 1e-6)
