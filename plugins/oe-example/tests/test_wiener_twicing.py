import numpy as np
from hypothesis import given, settings
from oe_example import WienerTwicing

from oe_framework import Twicing, resolve
from oe_framework.testing import conformance_test
from oe_framework.testing.strategies import matrix_problems

test_conformance = conformance_test(WienerTwicing())


def test_the_entry_point_names_it():
    assert resolve("estimator", "wiener-twicing:damping=0.2") == WienerTwicing(damping=0.2)


@settings(derandomize=True, deadline=None)
@given(matrix_problems("square"))
def test_light_damping_is_twicing(problem):
    found = WienerTwicing(damping=1e-9).estimate(problem.factor, problem.homolog)
    np.testing.assert_allclose(
        found, Twicing().estimate(problem.factor, problem.homolog), atol=1e-6
    )


@settings(derandomize=True, deadline=None)
@given(matrix_problems())
def test_it_moves_less_than_twicing(problem):
    ours, theirs = (
        np.linalg.norm(estimator.estimate(problem.factor, problem.homolog) - problem.homolog)
        for estimator in (WienerTwicing(), Twicing())
    )
    assert ours < theirs
