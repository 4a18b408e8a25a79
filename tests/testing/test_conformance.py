import itertools

import attrs
import numpy as np
import pytest

import oe_framework as oe
from oe_framework.runtime.registry import KINDS, package_of
from oe_framework.testing import check

STEPS = itertools.cycle([0.9, 1.0, 1.1, 1.2])
BUILT_IN = [
    cls()
    for kind in KINDS
    for cls in oe.registered(kind).values()
    if package_of(cls) == "oe_framework"
]


@pytest.mark.parametrize("part", BUILT_IN, ids=lambda part: type(part).__name__)
def test_every_built_in_conforms(part):
    check(part)


@attrs.frozen
class PrintedNorm(oe.Basis):
    """The norm as the paper prints it."""

    def radial_functions(self, degree, band, radius_angstrom):
        return oe.SphericalBessel().radial_functions(degree, band, radius_angstrom) * np.sqrt(
            band.limit / (2 * np.pi)
        )


@attrs.frozen
class EvenDegreesOnly(oe.Basis):
    """It ends at degree 1."""

    def radial_functions(self, degree, band, radius_angstrom):
        return oe.SphericalBessel().radial_functions(degree, band, radius_angstrom)[
            : 0 if degree % 2 else None
        ]


@attrs.frozen
class KeepsTheNoise(oe.CovarianceEstimator):
    """It subtracts nothing."""

    def denoise(self, second_moment, noise, samples):
        return second_moment


@attrs.frozen
class Unscaled(oe.AutocorrelationModel):
    """It leaves the homolog on its own grey scale."""

    def fit(self, covariance, homolog, expansion):
        kam = oe.Kam().fit(covariance, homolog, expansion)
        return oe.MeasuredAutocorrelation(
            expansion, homolog, (kam.half(0).matrices, kam.half(1).matrices)
        )


@attrs.frozen
class NoAlignment(oe.CoefficientEstimator):
    """It forgets the orthogonal matrix."""

    def estimate(self, factor, homolog):
        return factor


@attrs.frozen
class Parrot(oe.CoefficientEstimator):
    """It repeats the homolog."""

    def estimate(self, factor, homolog):
        return homolog


@attrs.frozen
class Stepping(oe.WholeMapEstimator):
    """It goes this many times as far as least squares."""

    step: float = 1.0

    def solve(self, autocorrelation, homolog):
        return homolog + (oe.LeastSquares().solve(autocorrelation, homolog) - homolog) * self.step


@attrs.frozen
class Peeks(oe.LocalFit):
    """Its half sets have seen all the data."""

    def run(self, autocorrelation):
        found = oe.Twicing().run(autocorrelation)
        return attrs.evolve(found, half_differences=(found.difference,) * 2)


@attrs.frozen
class Unseeded(oe.WholeMapEstimator):
    """It is never the same twice."""

    def solve(self, autocorrelation, homolog):
        return Stepping(next(STEPS)).solve(autocorrelation, homolog)


@attrs.frozen
class Swollen(oe.WholeMapEstimator):
    """It adds the same whatever the data say."""

    def solve(self, autocorrelation, homolog):
        return homolog * 2.0


class Mutable(oe.CoefficientEstimator):
    """It is not frozen."""

    def estimate(self, factor, homolog):
        return oe.Twicing().estimate(factor, homolog)


@pytest.mark.parametrize(
    ("part", "failure"),
    [
        (PrintedNorm(), "functions_are_orthonormal"),
        (EvenDegreesOnly(), "holds_a_molecule"),
        (KeepsTheNoise(), "finds_little_in_pure_noise"),
        (Unscaled(), "the_scale_of_the_homolog_does_not_matter"),
        (NoAlignment(), "the_choice_of_factor_does_not_matter"),
        (Parrot(), "the_missing_piece_shows"),
        (Stepping(100), "the_step_has_the_right_size"),
        (Peeks(), "each_half_set_gets_its_own_answer"),
        (Unseeded(), "a_second_run_gives_the_same"),
        (Swollen(), "the_true_map_gains_little"),
        (Mutable(), "is_a_frozen_attrs_class"),
    ],
)
def test_wrong_parts_fail(part, failure):
    with pytest.raises(AssertionError, match=f"{failure}: AssertionError"):
        check(part)


def test_a_check_that_does_not_apply_is_skipped_visibly(caplog):
    check(Stepping())
    skipped = [record.getMessage() for record in caplog.records]
    assert sum("no matrix form" in text for text in skipped) == 5
    assert any("Stepping is not registered" in text for text in skipped)
