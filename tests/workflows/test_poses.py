"""Poses, from particles to verdict."""

import attrs
import numpy as np
import pytest
from helpers import blobs
from scipy import ndimage

from oe_framework import (
    InputError,
    Microscope,
    Particles,
    Reconstructor,
    Symmetry,
    Verdict,
    Volume,
    phantom,
)
from oe_framework.analysis.accuracy import map_error
from oe_framework.data.atoms import density_of_points

POSED = Reconstructor(symmetry="C4", resolution_angstrom=14, poses=True)
MICROSCOPE = Microscope(
    snr=0.4, centring_error_angstrom=3, preferred_views=0.3, coloured_noise=True
)


def whole(volume, truth, homolog):
    return map_error(volume, truth=truth, homolog=homolog, resolution_angstrom=17.0).whole


def test_poses_beat_the_moments_and_keep_their_scale(result, pair):
    from_moments = attrs.evolve(POSED, poses=None).run(result.moments, pair[1])
    assert result.record["found"]["poses"] and not from_moments.record["found"]["poses"]
    assert whole(result.map, *pair) < 0.7 * whole(from_moments.map, *pair)
    ours, theirs = result.homolog.data, from_moments.homolog.data
    assert np.vdot(ours, theirs) / np.vdot(theirs, theirs) == pytest.approx(1, abs=0.1)


def test_a_mixture_gives_its_share_and_the_differing_state_at_full_strength(mixed, pair):
    found = mixed.result
    low, high = found.sites[0].occupancy_interval
    assert low < mixed.has[~mixed.is_empty].mean() < high < low + 0.15
    assert found.sites[0].occupancy == pytest.approx(mixed.has.mean(), abs=0.05)
    assert whole(found.map, *pair) < 0.25


def test_a_run_repeats_on_any_number_of_threads(pair):
    particles = MICROSCOPE.simulate(pair[0], 600).particles()
    one, three = (attrs.evolve(POSED, threads=count).run(particles, pair[1]) for count in (1, 3))
    assert one.record["found"]["poses"] and np.array_equal(one.map.data, three.map.data)


def test_a_one_sided_difference_is_found_and_a_symmetry_that_hides_it_is_named(pair):
    extra = 0.8 * pair[1].data.max() * blobs([(42, 14, -30)], box=28, voxel=5.5, width=8).data
    particles = MICROSCOPE.simulate(Volume(pair[1].data + extra, 5.5), 800).particles()
    found = attrs.evolve(POSED, symmetry="C1").run(particles, pair[1])
    assert found.verdict is Verdict.SUPPORTED and [site.copies for site in found.sites] == [1]
    assert (
        found.difference.data.max() / found.homolog.data.max()
        > 0.6 * extra.max() / pair[1].data.max()
    )
    averaged = POSED.run(particles, pair[1])
    assert any("seems to lack C4" in w for w in averaged.record["warnings"]), averaged.trust.poses


def test_the_views_of_a_round_shell_are_found_again_in_the_fine_band():
    rng, group, beads = np.random.default_rng(4), Symmetry("I").rotations, np.empty((0, 3))
    directions = rng.standard_normal((4000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for place in directions * rng.uniform(42, 58, (4000, 1)):
        copies = place @ group.mT
        if np.linalg.norm(np.vstack([beads, copies[1:]]) - place, axis=1).min() > 12:
            beads = np.vstack([beads, copies])
    truth, homolog = (
        density_of_points(each, np.full(len(each), 1500.0), 40, 4.0, 3.5)
        for each in (beads, beads[len(group) :])
    )
    particles = Microscope(snr=0.06, centring_error_angstrom=3).simulate(truth, 1000, seed=4)
    posed = attrs.evolve(POSED, symmetry="I", resolution_angstrom=10, recentre=False)
    assert (
        map_error(
            posed.run(particles.particles(), homolog).map,
            truth=truth,
            homolog=homolog,
            resolution_angstrom=12.0,
        ).whole
        < 0.3
    )


def test_a_symmetric_difference_brings_no_such_warning(result, mixed):
    for found in (result, mixed.result):
        assert not any("seems to lack" in warning for warning in found.record["warnings"])


def test_the_molecule_itself_gives_no_difference_and_its_own_map(pair):
    found = POSED.run(MICROSCOPE.simulate(pair[0], 800, seed=3).particles(), pair[0])
    assert found.trust.poses.is_conclusive and found.verdict is Verdict.NO_DIFFERENCE
    assert not found.difference.data.any()


def test_noise_that_is_aligned_to_the_homolog_does_not_pass_for_it(particles, homolog, rng):
    noise = Particles.from_array(
        rng.standard_normal((600, 28, 28)), pixel_size_angstrom=5.5, ctf=particles[:600].ctf
    )
    found = POSED.run(noise, homolog)
    assert found.verdict is Verdict.TOO_LITTLE_DATA
    assert not found.trust.poses.is_alignable and found.trust.poses.homolog_z < 4


def test_an_unrelated_homolog_is_not_refined_into_a_difference(particles):
    found = POSED.run(particles[:600], phantom("O", box=28, voxel_size_angstrom=5.5, seed=7)[0])
    assert found.verdict is Verdict.DOES_NOT_FIT and "finer detail" in found.trust.cause


def test_a_mask_confines_the_difference(particles, pair):
    near = ndimage.maximum_filter(pair[0].data - pair[1].data, 5) > 0.1
    found = POSED.run(particles[:600], pair[1], mask=Volume(np.float32(~near), 5.5))
    assert (
        map_error(found.map, truth=pair[0], homolog=pair[1], resolution_angstrom=17.0).subunit > 0.7
    )


def test_the_papers_estimators_use_poses_only_if_asked(particles, homolog):
    paper = attrs.evolve(POSED, estimator="twicing", poses=None)
    assert paper.run(particles[:600], homolog).trust.poses is None
    asked = attrs.evolve(paper, poses=True).run(particles[:600], homolog)
    assert list(asked.maps) == ["poses", "twicing"]


def test_dark_particles_among_blank_images_are_found(pair, rng):
    particles = MICROSCOPE.simulate(pair[0], 514).particles()
    images = -particles.images() * (rng.random((514, 1, 1)) < 0.4)
    found = POSED.run(
        Particles.from_array(images, pixel_size_angstrom=5.5, ctf=particles.ctf), pair[1]
    )
    assert found.trust.poses.kept == pytest.approx(0.4, abs=0.06) and whole(found.map, *pair) < 0.25


def test_a_band_too_narrow_for_poses_is_said(particles, homolog):
    found = attrs.evolve(POSED, resolution_angstrom=22).run(particles[:600], homolog)
    assert found.trust.poses is None and "no poses were refined" in found.record["warnings"][-1]


def test_stored_moments_cannot_give_poses(result, homolog):
    with pytest.raises(InputError, match="poses need the images"):
        POSED.run(result.moments, homolog)
