import numpy as np
import pytest
from helpers import gap
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from oe_framework import (
    AnisotropicTwicing,
    LeastSquares,
    LocalFit,
    Regularised,
    TruncatedTwicing,
    Twicing,
)
from oe_framework.testing.strategies import generators, matrix_problems, orthogonal

CLOSED_FORMS = st.sampled_from(
    [
        LeastSquares(),
        Twicing(),
        AnisotropicTwicing(),
        AnisotropicTwicing(pad=True),
        TruncatedTwicing(t=3),
        Regularised(weight=2.0),
    ]
)


def gram(matrix):
    return matrix @ matrix.conj().T


def turn_like(problem, axis):
    return orthogonal(
        problem.rng, problem.truth.shape[axis], complex_valued=np.iscomplexobj(problem.truth)
    )


@given(matrix_problems(complex_valued=None, perturbation=0.5))
def test_least_squares_has_the_measured_autocorrelation(p):
    assert gap(gram(LeastSquares().estimate(p.factor, p.homolog)), gram(p.truth)) < 1e-10


@given(matrix_problems(complex_valued=None, perturbation=0.5))
def test_least_squares_is_the_closest_such_matrix(p):
    found = LeastSquares().estimate(p.factor, p.homolog)
    identity = np.eye(p.truth.shape[1])
    for size in (1e-3, 0.1, 10.0):  # Rivals near it and far from it.
        for _ in range(10):
            left, _, right = np.linalg.svd(identity + size * turn_like(p, 1))
            assert (
                np.linalg.norm(found - p.homolog)
                <= np.linalg.norm(found @ left @ right - p.homolog) + 1e-10
            )


@given(CLOSED_FORMS, matrix_problems(complex_valued=None))
def test_estimates_are_equivariant_and_ignore_the_choice_of_factor(estimator, p):
    left, right, other = turn_like(p, 0), turn_like(p, 1), turn_like(p, 1)
    turned = estimator.estimate(left @ p.factor @ other, left @ p.homolog @ right)
    assert gap(turned, left @ estimator.estimate(p.factor, p.homolog) @ right) < 1e-5


@given(generators())
def test_anisotropic_twicing_of_a_complex_number_is_twicing(rng):
    a, b = rng.standard_normal((2, 1, 1)) + 1j * rng.standard_normal((2, 1, 1))
    assert (
        gap(AnisotropicTwicing().estimate(np.abs(a), b), (2 * abs(a) - abs(b)) * b / abs(b)) < 1e-10
    )


@given(matrix_problems(complex_valued=None), st.booleans())
def test_the_family_runs_from_least_squares_to_anisotropic_twicing(p, pad):
    arguments = p.factor, p.homolog
    assert (
        gap(
            TruncatedTwicing(t=0, pad=pad).estimate(*arguments), LeastSquares().estimate(*arguments)
        )
        < 1e-10
    )
    assert (
        gap(
            TruncatedTwicing(t=5000, pad=pad).estimate(*arguments),
            AnisotropicTwicing(pad=pad).estimate(*arguments),
        )
        < 1e-9
    )


@given(matrix_problems("square"))
def test_each_member_of_the_family_follows_from_the_last(p):
    """The paper's recursion, with T written out in full."""
    values, vectors = np.linalg.eigh(gram(p.factor))
    diagonal = [(sum(a / (a + b) for b in values) - 0.5) / len(values) for a in values]
    first, second, third = (TruncatedTwicing(t=t).estimate(p.factor, p.homolog) for t in (0, 2, 3))
    assert gap(third, first + (vectors * diagonal) @ vectors.T @ (second - p.homolog)) < 1e-8


def bias(estimator, shape, complex_valued=False, runs=3000):
    rng, rank = np.random.default_rng(1), min(shape)
    factor = np.eye(*shape) * np.pad(np.geomspace(4, 1, rank), (0, shape[1] - rank))
    error = 1e-4 * rng.standard_normal(shape)
    truths = (
        factor @ orthogonal(rng, shape[1], complex_valued=complex_valued) for _ in range(runs)
    )
    mean = np.mean([estimator.estimate(factor, truth - error) - truth for truth in truths], axis=0)
    return np.linalg.norm(mean) / np.linalg.norm(error)


@pytest.mark.parametrize(
    ("shape", "complex_valued"), [((5, 5), False), ((4, 4), True), ((7, 4), False)]
)
def test_only_anisotropic_twicing_is_unbiased(shape, complex_valued):
    assert bias(AnisotropicTwicing(), shape, complex_valued) < 0.05
    assert bias(LeastSquares(), shape, complex_valued, 400) > 0.25
    assert bias(Twicing(), shape, complex_valued, 400) > 0.25


def test_only_padding_is_unbiased_for_wide_matrices():
    assert bias(AnisotropicTwicing(pad=True), (3, 6)) < 0.07
    assert bias(AnisotropicTwicing(), (3, 6), runs=400) > 0.3


@given(matrix_problems(complex_valued=None))
def test_regularised_runs_from_the_homolog_to_least_squares(p):
    assert gap(Regularised(weight=1e-9).estimate(p.factor, p.homolog), p.homolog) < 1e-6
    assert (
        gap(
            Regularised(weight=1e7).estimate(p.factor, p.homolog),
            LeastSquares().estimate(p.factor, p.homolog),
        )
        < 1e-5
    )


@given(matrix_problems(perturbation=0.3), st.floats(0.01, 10))
def test_regularised_finds_the_minimum(p, weight):
    def cost(flat):
        a = flat.reshape(p.homolog.shape)
        return np.sum((a - p.homolog) ** 2) + weight * np.sum((gram(p.truth) - gram(a)) ** 2)

    found = Regularised(weight=weight).estimate(p.factor, p.homolog).ravel()
    assert cost(found) <= optimize.minimize(cost, found).fun * (1 + 1e-6) + 1e-12


def test_misuse_is_explained():
    with pytest.raises(TypeError, match="every degree at once"):
        LocalFit().estimate(np.eye(2), np.eye(2))
    with pytest.raises(ValueError, match="same number of rows"):
        Twicing().estimate(np.eye(2), np.eye(3))
