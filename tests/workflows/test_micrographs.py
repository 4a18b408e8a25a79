"""Neighbours, magnification and the water shell, from particles to verdict."""

import attrs
import numpy as np
import pytest
from helpers import gap

from oe_framework import (
    Fitted,
    Microscope,
    Reconstructor,
    SampleCovariance,
    Spectrum,
    SphericalBessel,
    Symmetry,
    Verdict,
    fsc,
    phantom,
    read_particles,
)
from oe_framework.analysis.accuracy import map_error
from oe_framework.analysis.moments_tests import measure_homolog
from oe_framework.autocorrelation.conditions.shell import Shell, surface_layer
from oe_framework.data.volume import interior_level, magnified

ONE_PASS = Reconstructor(symmetry="C4", resolution_angstrom=14, poses=False)


@pytest.fixture(scope="module")
def wide(pair):
    return tuple(volume.resampled(36, 5.5) for volume in pair)


def micrographs(molecule, crowding):
    return Microscope(snr=0.3, centring_error_angstrom=2, crowding=crowding).simulate(
        molecule, 3000
    )


@pytest.fixture(scope="module", params=[0.25, 0.7], ids=["loose", "packed"])
def crowded(request, wide):
    return ONE_PASS.moments(micrographs(wide[0], request.param).particles())


def test_a_difference_is_found_among_neighbours(crowded, wide):
    found = ONE_PASS.run(crowded, wide[1])
    assert found.verdict is Verdict.SUPPORTED
    assert (
        map_error(found.map, truth=wide[0], homolog=wide[1], resolution_angstrom=17.0).whole < 0.35
    )
    assert found.record["found"]["neighbours"] > 0.5
    assert 95 < found.record["found"]["neighbour_distance_angstrom"] < 150
    assert found.record["found"]["radius_angstrom"] < 82  # The box would allow 94.
    assert found.moments.rejected == 0


def test_neighbours_are_no_difference_and_do_not_upset_a_ranking(crowded, wide):
    found = ONE_PASS.run(crowded, wide[0])
    assert found.verdict is Verdict.NO_DIFFERENCE and not found.difference.data.any()
    stranger = phantom("C4", box=28, voxel_size_angstrom=5.5, seed=8)[0]
    ranked = ONE_PASS.rank(crowded, [stranger, wide[1], wide[0]])
    assert [entry.index for entry in ranked] == [2, 1, 0] and ranked[0].explained_share > 0.95


def test_the_papers_estimators_allow_for_neighbours(crowded, wide):
    found = attrs.evolve(ONE_PASS, estimator="twicing").run(crowded, wide[1])
    assert (
        map_error(found.map, truth=wide[0], homolog=wide[1], resolution_angstrom=17.0).subunit
        < 0.55
    )


def test_a_sparse_grid_has_no_neighbours(result):
    assert result.record["found"]["neighbours"] == 0


def test_neighbours_do_not_change_the_band(wide):
    faint = Microscope(snr=0.02)
    sparse, packed = (
        Reconstructor().moments(
            attrs.evolve(faint, crowding=share).simulate(wide[0], 1500).particles()
        )
        for share in (0, 0.7)
    )
    assert packed.band.resolution_angstrom == pytest.approx(
        sparse.band.resolution_angstrom, rel=0.25
    )


def test_boxes_from_one_micrograph_overlap_and_stay_in_one_half_set(wide, tmp_path):
    simulation = Microscope(crowding=0.7).simulate(wide[0], 768)
    simulation.save(tmp_path)
    particles, centres = read_particles(tmp_path / "particles.star"), simulation.layout.centres[:64]
    assert np.ptp(particles.half_sets.reshape(12, 64), axis=1).max() == 0
    assert np.ptp(particles.ctf.defocus_u_angstrom.reshape(12, 64), axis=1).max() == 0
    first, second = np.argwhere(
        ((centres - centres[:, None] > 0) & (centres - centres[:, None] < 30)).all(axis=-1)
    )[0]
    (dy, dx), images = centres[second] - centres[first], particles[:64].images()
    assert np.array_equal(images[first, dy:, dx:], images[second, :-dy, :-dx])


@pytest.mark.parametrize("factor", [0.945, 1.03, 1.06])
def test_a_wrong_pixel_size_is_measured_and_is_no_difference(result, pair, factor):
    homolog = magnified(pair[0], 1 / factor)
    found = ONE_PASS.run(result.moments, homolog)
    assert found.verdict is Verdict.NO_DIFFERENCE
    assert found.record["found"]["magnification"] == pytest.approx(factor, abs=0.003)
    assert any(
        f"their pixel size is {5.5 / factor:.2f}"[:-1] in w for w in found.record["warnings"]
    )
    assert fsc(found.map, pair[0]).values[1:9].min() > 0.99
    overlay = found.overlay(found.map)
    overlay = overlay.resampled(
        28, homolog.voxel_size_angstrom, homolog.middle() - overlay.middle()
    )
    assert fsc(overlay, homolog).values[1:9].min() > 0.98


def test_the_papers_estimators_get_the_magnification_too(result, pair):
    found = attrs.evolve(ONE_PASS, estimator="twicing").run(
        result.moments, magnified(pair[1], 0.96)
    )
    assert found.record["found"]["magnification"] == pytest.approx(1 / 0.96, abs=0.005)
    assert gap(found.map.data, result.maps["twicing"].data) < 0.1


def test_a_water_shell_is_no_difference_and_stays_out_of_the_map(wide):
    smooth = wide[0].blurred(2.5)  # This makes the shell about one water molecule thick.
    wet = attrs.evolve(
        smooth, data=wide[0].data + 0.4 * surface_layer(smooth.data, interior_level(smooth))
    )
    found = ONE_PASS.run(Microscope(snr=0.3).simulate(wet, 3000).particles(), wide[0])
    assert found.verdict is Verdict.NO_DIFFERENCE
    assert fsc(found.map, wide[0]).values[1:11].min() > 0.995
    assert found.record["found"]["magnification"] == pytest.approx(1, abs=0.01)
    expansion = SphericalBessel().expansion(found.moments.band, 85, Symmetry("C4"))
    spectrum = Spectrum.from_volume(wide[0], expansion.band, expansion.harmonics)
    fitted = Fitted().fit(SampleCovariance().estimate(found.moments), spectrum, expansion)
    with_shell, without = (measure_homolog(each) for each in (fitted, fitted.without(Shell)))
    assert with_shell.unexplained < 0.6 * without.unexplained


def test_a_misfit_comes_with_its_likeliest_cause(result, pair):
    found = ONE_PASS.run(result.moments, magnified(pair[0], 0.6))
    assert found.verdict is Verdict.DOES_NOT_FIT
    assert "unexplained" in found.trust.cause and "pixel size" in found.trust.cause
    assert found.trust.cause in found.record["summary"]
