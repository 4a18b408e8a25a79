import numpy as np

from oe_framework.maths.solvers import conjugate_gradients


def test_conjugate_gradients_stop_after_a_step_that_gains_little(rng):
    scales, target, calls = np.linspace(1, 9, 200), 10 * rng.standard_normal(200), []

    def operator(x):
        calls.append(x)
        return scales * x

    x = conjugate_gradients(operator, target, steps=100, least_gain=0.5)
    assert len(calls) < 12 and scales @ (x - target / scales) ** 2 < 0.5
