import numpy as np
import pytest
from helpers import gap
from hypothesis import given, settings

from oe_framework.autocorrelation.nuisances import Nuisances
from oe_framework.testing.strategies import generators


@settings(max_examples=10)
@pytest.mark.parametrize("is_held", [False, True])
@given(generators())
def test_the_step_is_least_squares_under_the_prior(is_held, rng):
    columns, residual = np.float32(rng.standard_normal((5, 2500))), rng.standard_normal(2500)
    prior, values = 30 * rng.standard_normal((3, 5)), rng.standard_normal(5)
    system, wanted = np.vstack([columns.T, prior]), np.append(residual, -prior @ values)
    step = np.linalg.lstsq(system, wanted)[0]
    at_bound = np.eye(5)[0] * np.sign(step[0]) * (1 if is_held else -1)
    if is_held:
        step = np.append(0, np.linalg.lstsq(system[:, 1:], wanted)[0])

    imaging = {"one": values[:2], "two": values[2:]}
    nuisances = Nuisances.build(imaging, columns, prior, np.float32(residual), at_bound)

    assert gap(np.concatenate(list(nuisances.step(residual).values())), step) < 1e-5
    assert gap(nuisances.remainder(residual), residual - step @ columns) < 1e-5
