"""Parts from outside the package are kept, scored, and given what the built-in ones get."""

from typing import ClassVar

import attrs
import numpy as np
import pytest
from helpers import gap

import oe_framework as oe

SETTINGS = {"symmetry": "C4", "resolution_angstrom": 14}


@attrs.frozen(kw_only=True)
class Renamed(oe.LocalFit):
    pass


@attrs.frozen(kw_only=True)
class Wrapped(oe.AutocorrelationModel):
    def fit(self, covariance, homolog, expansion):
        return oe.Fitted().fit(covariance, homolog, expansion)


@attrs.frozen
class Backwards(oe.CoefficientEstimator):
    def estimate(self, factor, homolog):
        return 2 * homolog - oe.LeastSquares().estimate(factor, homolog)


class Squash(oe.Condition):
    """Degree 2 is stronger in the particles than in the homolog."""

    name: ClassVar[str] = "squash"
    deviation: ClassVar[float] = 0.2

    def on_homolog(self, homolog, values):
        gains = np.ones((len(homolog.values), 1, 1), homolog.values.dtype)
        gains[2] += values[0]
        return homolog.with_values(homolog.values * gains)


@pytest.fixture(scope="module")
def few(particles):
    return particles[:600]


@pytest.fixture(scope="module")
def plain(few, homolog):
    return oe.Reconstructor(**SETTINGS).run(few, homolog)


def test_a_subclass_that_changes_nothing_gives_the_same_map(plain, few, homolog):
    found = oe.Reconstructor(estimator=Renamed(), **SETTINGS).run(few, homolog)
    assert found.trust.poses and gap(found.maps["Renamed"].data, plain.map.data) < 1e-4


def test_a_model_from_outside_keeps_the_poses(plain, few, homolog):
    found = oe.Reconstructor(autocorrelation=Wrapped(), **SETTINGS).run(few, homolog)
    assert found.trust.poses and gap(found.map.data, plain.map.data) < 0.02


def test_each_estimator_is_scored_and_none_gives_the_verdict(result, homolog):
    reconstructor = oe.Reconstructor(estimator=[Backwards(), "least-squares"], **SETTINGS)
    found = reconstructor.run(result.moments, homolog)
    assert found.verdict is oe.Verdict.SUPPORTED and found.sites[0].kind == "extra"
    assert list(found.estimates) == ["Backwards", "least-squares"]
    assert found.scores["Backwards"] < 0 < found.scores["least-squares"] < 1
    (warning,) = (text for text in found.record["warnings"] if "worse" in text)
    assert "Backwards" in warning


def test_an_estimators_map_is_its_own_whatever_the_verdict(pair):
    noise = oe.Microscope(snr=0.002).simulate(pair[0], 60).particles()
    found = oe.Reconstructor(estimator="twicing", **SETTINGS).run(noise, pair[1])
    assert found.verdict is oe.Verdict.TOO_LITTLE_DATA and not found.difference.data.any()
    assert gap(found.maps["twicing"].data, found.homolog.data) > 0.01


@pytest.mark.parametrize("estimator", ["local-fit", "twicing"])
def test_the_truth_comes_on_the_scale_of_the_matrices(result, pair, estimator):
    # As files have them: on another scale and level, and off-centre.
    truth, known = (
        oe.Volume(7 - 40 * np.roll(volume.data, (1, -2, 1), (0, 1, 2)), 5.5) for volume in pair
    )
    problem = oe.Reconstructor(estimator=estimator, **SETTINGS).problem(result.moments, known)
    assert (problem.coefficients_of(known) - problem.homolog).norm() < 0.02 * problem.homolog.norm()
    true, bare = (
        sum(np.sum((c - a @ a.T) ** 2) for c, a in zip(problem.matrices, side, strict=True))
        for side in (problem.coefficients_of(truth), problem.homolog)
    )
    assert true < 0.5 * bare


def test_a_condition_from_outside_is_fitted(result, pair):
    band, truth = oe.Band(11.5, 77), pair[0]
    harmonics = oe.SphericalBessel().expansion(band, 70, "C4").harmonics
    flatter = Squash().on_homolog(oe.Spectrum.from_volume(truth, band, harmonics), [-0.2])
    reconstructor = oe.Reconstructor(autocorrelation=oe.Fitted(conditions=[Squash]), **SETTINGS)
    problem = reconstructor.problem(result.moments, flatter.to_volume(28, 5.5))
    assert problem.conditions["squash"][0] == pytest.approx(1 / 0.8 - 1, abs=0.06)


@pytest.mark.parametrize("conditions", [[Squash()], [Squash, Squash], ["squash"]])
def test_conditions_are_checked(conditions):
    with pytest.raises(oe.InputError, match="ondition"):
        oe.Fitted(conditions=conditions)


def test_the_error_of_a_map_forgives_its_grid_place_and_scale(pair):
    truth, homolog = pair
    other = oe.Volume(3 * truth.resampled(40, 4.0, (2.0, 0, -3.0)).data, 4.0)
    assert oe.map_error(other, truth=truth, homolog=homolog).whole < 0.1
    error = oe.map_error(homolog, truth=truth, homolog=homolog)
    assert (error.whole, error.subunit) == pytest.approx((1, 1), abs=0.05)


def test_a_result_comes_back_from_its_folder(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = oe.Result.load(tmp_path / "run")
    assert (loaded.trust.verdict, loaded.sites) == (result.verdict, result.sites)
    assert loaded.trust.held_out == result.trust.held_out and loaded.scores == result.scores
    for name, volume in result.maps.items():
        assert gap(loaded.maps[name].data, volume.data) < 1e-4
    ours, theirs = (each.overlay(each.difference) for each in (loaded, result))
    assert gap(ours.data, theirs.data) < 1e-4 and ours.middle() == pytest.approx(
        theirs.middle(), abs=0.01
    )


def test_a_folder_that_lacks_a_map_is_refused(result, tmp_path):
    result.save(tmp_path)
    (tmp_path / "half_1.mrc").unlink()
    with pytest.raises(oe.InputError, match=r"half_1\.mrc"):
        oe.Result.load(tmp_path)
