import os
import subprocess
import sys

import attrs
import numpy as np
import pytest

import oe_framework as oe
from oe_framework.core.registry import KINDS, package_of
from oe_framework.testing import check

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
        (Mutable(), "is_a_frozen_attrs_class"),
    ],
)
def test_wrong_parts_fail(part, failure):
    with pytest.raises(AssertionError, match=f"{failure}: AssertionError"):
        check(part)


def test_an_unregistered_object_serves_as_a_part(result, homolog):
    found = oe.Reconstructor(symmetry="C4", estimator=Parrot()).run(result.moments, homolog)
    assert list(found.maps) == ["Parrot"] and not found.difference.data.any()


def test_a_name_cannot_be_taken_twice():
    with pytest.raises(ValueError, match="is taken by oe_framework"):
        oe.register("twicing")(Parrot)


def test_plugins_are_found_and_bad_ones_stop_nothing(tmp_path):
    (tmp_path / "theirs.py").write_text(
        "import oe_framework as oe\n"
        "class Good(oe.CoefficientEstimator):\n"
        "    'A good one.'\n"
        "    def estimate(self, factor, homolog): return homolog\n"
    )
    info = tmp_path / "their_package-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: their-package\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[oe_framework.estimator]\ngood = theirs:Good\ntwicing = theirs:Good\nbroken = "
        "absent:Thing\n"
        "[oe_framework.basis]\nmisfiled = theirs:Good\n"
    )
    done = subprocess.run(
        [sys.executable, "-m", "oe_framework", "list"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert (
        "A good one." in done.stdout and "[their-package]" in done.stdout and "2Fo" in done.stdout
    )
    for words in ("'broken' of their-package", "'twicing' is taken", "'misfiled' of their-package"):
        assert words in done.stderr


def test_a_configuration_saves_and_loads(tmp_path):
    ours = oe.Reconstructor(
        symmetry="D7",
        estimator=["local-fit:strength=2.5", oe.TruncatedTwicing(t=5, pad=True)],
        basis=oe.Prolate(concentration=0.1),
        autocorrelation="fitted:view_degree=4",
        diameter_angstrom=150,
        recentre=False,
    )
    ours.save(tmp_path / "c.toml")
    assert oe.Reconstructor.load(tmp_path / "c.toml") == ours


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("simmetry = 'C2'", "not a setting"),
        ("format_version = 9", "Upgrade"),
        ("= 3", "neither"),
        ("recentre = 'no'", "must be one of"),
        ("estimator = 3", "must be a name"),
    ],
)
def test_a_bad_configuration_is_explained(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(oe.InputError, match=rf"c\.toml: .*{message}"):
        oe.Reconstructor.load(tmp_path / "c.toml")
