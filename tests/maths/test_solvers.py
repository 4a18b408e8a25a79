import numpy as np
import scipy
from hypothesis import given
from hypothesis import strategies as st

from oe_framework.maths.solvers import conjugate_gradients, non_negative_fit
from oe_framework.testing.strategies import generators


@given(st.integers(1, 14), st.floats(0, 0.999), generators())
def test_a_non_negative_fit_is_as_good_as_scipys(unknowns, likeness, rng):
    columns = likeness * rng.standard_normal(60) + (1 - likeness) * rng.normal(size=(unknowns, 60))
    target = rng.standard_normal(unknowns) @ columns + 0.1 * rng.standard_normal(60)
    amounts = non_negative_fit(columns, target)
    assert amounts.min() >= 0
    best = scipy.optimize.nnls(columns.T, target)[1]
    assert np.linalg.norm(target - amounts @ columns) < best * (1 + 1e-6)


def test_conjugate_gradients_stop_after_a_step_that_gains_little(rng):
    scales, target, calls = np.linspace(1, 9, 200), 10 * rng.standard_normal(200), []

    def operator(x):
        calls.append(x)
        return scales * x

    x = conjugate_gradients(operator, target, steps=100, least_gain=0.5)
    assert len(calls) < 12 and scales @ (x - target / scales) ** 2 < 0.5
