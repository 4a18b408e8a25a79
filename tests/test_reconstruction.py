import json

import attrs
import numpy as np
import pytest
from helpers import gap
from scipy import ndimage
from scipy.spatial.transform import Rotation

from oe_framework import (
    InputError,
    Microscope,
    Moments,
    Particles,
    Reconstructor,
    Symmetry,
    Verdict,
    Volume,
    fsc,
    phantom,
    read_homolog,
    read_particles,
)
from oe_framework.core.angles import angles_of_rotation_vectors, euler_matrices, with_even_views
from oe_framework.core.homolog import Homolog
from oe_framework.io.export import format_particles
from oe_framework.validation.accuracy import accuracy

C4 = Reconstructor(symmetry="C4", resolution_angstrom=14)
QUICK = attrs.evolve(C4, estimator="least-squares")


def score(volume, pair):
    return accuracy(volume, pair[1], pair[0], 17.0)


def test_every_estimator_raises_the_subunit_and_local_fit_is_best(result, pair):
    scores = {name: score(volume, pair) for name, volume in result.maps.items()}
    assert max(s.subunit for s in scores.values()) < 0.6
    assert (
        scores["local-fit"].whole
        < 0.25
        < min(s.whole for n, s in scores.items() if n != "local-fit")
    )
    assert result.verdict is Verdict.SUPPORTED
    assert result.trust.held_out_improvement > 0.85
    assert result.trust.difference_resolution_angstrom < 20


def test_the_maps_are_consistent(result, pair):
    assert result.map.data.shape == (28,) * 3 and result.map.voxel_size_angstrom == 5.5
    assert gap(result.homolog.data + result.difference.data, result.map.data) < 1e-5
    power = np.abs(np.fft.rfftn(result.map.data)) ** 2
    assert power[result.map.frequencies() > 1 / 14].sum() < 1e-8 * power.sum()
    missing = pair[0].data - pair[1].data
    assert np.median(result.confidence.data[missing > 0.5 * missing.max()]) > 5
    assert (
        np.quantile(np.abs(result.confidence.data[ndimage.maximum_filter(missing, 5) < 0.01]), 0.99)
        < 4
    )


@pytest.mark.parametrize(("name", "seed"), [("C1", 0), ("D3", 1), ("T", 2), ("O", 3), ("I", 4)])
def test_other_groups(name, seed):
    box = 24 if name == "C1" else 32
    pair = phantom(name, box=box, voxel_size_angstrom=5.5, seed=seed)
    particles = Microscope(snr=0.5, centring_error_angstrom=1.5).simulate(pair[0], 3000).particles()
    found = Reconstructor(symmetry=name, resolution_angstrom=14).run(particles, pair[1])
    assert score(found.map, pair).whole < 0.45
    assert found.verdict is Verdict.SUPPORTED


def test_a_piece_that_the_particles_lack_is_removed(pair):
    particles = Microscope(snr=0.4).simulate(pair[1], 3000).particles()
    assert score(C4.run(particles, pair[0]).map, pair[::-1]).whole < 0.25


def test_the_homologs_grid_scale_sharpness_and_position_do_not_matter(result, pair):
    odd = pair[1].resampled(55, 3.7, (9.0, -7.0, 12.0))
    odd = odd.filtered(np.exp(40 * odd.frequencies() ** 2))
    odd = Volume(5.0 - 0.003 * odd.data[:, 2:-2, 4:], 3.7)
    found = QUICK.run(result.moments, odd)
    assert gap(found.map.data, result.maps["least-squares"].data) < 0.05
    assert any("inverted" in warning for warning in found.record["warnings"])


def test_a_turned_homolog_is_put_on_the_axes_and_the_overlay_returns(result, pair):
    turn = Rotation.from_rotvec([0.5, -0.7, 0]).as_matrix()
    turned = pair[1].resampled(64, 3.0).rotated(turn).resampled(64, 3.0, (6.0, 3.0, -9.0))
    turned = attrs.evolve(turned, middle_angstrom=np.array([200.0, -50.0, 10.0]))
    found = QUICK.run(result.moments, turned)
    assert gap(found.map.data, result.maps["least-squares"].data) < 0.06
    overlay = found.overlay(found.homolog).resampled(
        64, 3.0, turned.middle() - found.overlay(found.homolog).middle()
    )
    assert fsc(overlay, turned).values[1:12].min() > 0.97


@pytest.mark.parametrize("name", ["C3", "D1", "D2", "D5", "T", "O", "I"])
def test_axes_are_found_by_the_smallest_rotation(name):
    group, volume = Symmetry(name), phantom(name, box=48, voxel_size_angstrom=3.0, seed=5)[0]
    assert Homolog.measure(volume, group).rotation_degrees == 0
    small = Rotation.from_rotvec([0, 0.2, 0]).as_matrix()
    assert gap(Homolog.measure(volume.rotated(small), group).rotation, small.T) < 0.02
    anywhere = Homolog.measure(volume.rotated(Rotation.random(rng=1).as_matrix()), group)
    assert anywhere.symmetry_agreement > 0.97


def test_a_symmetry_that_the_homolog_lacks_is_refused(particles, homolog):
    with pytest.raises(InputError, match=r"homolog.mrc: it does not have C3 symmetry.* is 0\.\d\d"):
        Reconstructor(symmetry="C3").run(particles, homolog)


def test_a_coarse_homolog_limits_the_degree(result, pair):
    coarse = pair[1].filtered(pair[1].frequencies() < 1 / 21)
    found = QUICK.run(result.moments, coarse).record["found"]
    assert 19 < found["resolution_angstrom"] < 24
    assert found["max_degree"] < result.record["found"]["max_degree"]


def test_a_mask_confines_the_difference(result, pair):
    near = ndimage.maximum_filter(pair[0].data - pair[1].data, 3) > 0.1
    right, wrong = (
        C4.run(result.moments, pair[1], mask=Volume(np.float32(m), 5.5))
        for m in (near, ~ndimage.maximum_filter(near, 3))
    )
    assert score(right.map, pair).whole < 0.25
    assert score(wrong.map, pair).subunit > 0.7
    with pytest.raises(InputError, match="cannot use a mask"):
        QUICK.run(result.moments, pair[1], mask=pair[0])


def test_optics_groups_of_other_boxes_and_pixels_are_combined(pair, tmp_path):
    names, boxes, pixels, defoci = [], [], [], []
    for seed, (box, pixel, snr) in enumerate([(28, 5.5, 0.4), (42, 4.0, 0.18)]):
        simulation = Microscope(snr=snr).simulate(pair[0].resampled(box, pixel), 1500, seed=seed)
        simulation.save(tmp_path / str(box))
        part = read_particles(tmp_path / str(box) / "particles.star")
        names += part.source.relion_names(part.rows)
        boxes, pixels, defoci = (
            boxes + [box] * 1500,
            pixels + [pixel] * 1500,
            [*defoci, *part.ctf.defocus_u_angstrom],
        )
    text = format_particles(
        names, np.array(boxes), np.array(pixels), type(part.ctf)(defocus_u_angstrom=defoci)
    )
    (tmp_path / "both.star").write_text(text)
    found = C4.run(read_particles(tmp_path / "both.star"), pair[1])
    assert found.moments.count == 3000
    assert score(found.map, pair).whole < 0.3


def test_raw_picks_are_centred_and_cleaned(tmp_path):
    pair = phantom("C4", box=28, voxel_size_angstrom=5.5, seed=1)
    wide = pair[0].resampled(34, 5.5), pair[1].resampled(34, 5.5)
    simulation = Microscope(snr=0.3, centring_error_angstrom=10, junk=0.25).simulate(
        wide[0], 2500, seed=2
    )
    simulation.save(tmp_path)
    picks = read_particles(tmp_path / "particles.star")
    found = C4.run(picks, wide[1])
    found.save(tmp_path / "out")
    kept, rows = read_particles(tmp_path / "out/recentred.star"), found.recentred.numbers
    real = ~simulation.is_junk[rows]
    assert real.mean() > 0.93 and real.sum() > 0.9 * (~simulation.is_junk).sum()
    assert np.array_equal(kept.images(), picks[rows].images())
    assert (
        np.median(
            np.linalg.norm(kept.origins_angstrom - simulation.origins_angstrom[rows], axis=1)[real]
        )
        < 3.5
    )
    assert score(found.map, wide).whole < 0.5
    left = attrs.evolve(C4, recentre=False).run(picks, wide[1])
    assert left.recentred is None and any(
        "off-centre. For a better" in w for w in left.record["warnings"]
    )


def test_stored_moments_and_run_json_replay_to_the_same_map(result, homolog, tmp_path):
    result.save(tmp_path)
    again = Reconstructor.load(tmp_path / "run.json").run(
        Moments.load(tmp_path / "moments.npz"), homolog
    )
    for name, volume in again.maps.items():
        assert gap(volume.data, read_homolog(tmp_path / f"map_{name}.mrc").data) < 1e-5
    assert json.loads((tmp_path / "run.json").read_text())["verdict"] == "supported-difference"


def test_ranking_puts_the_truth_first_and_a_stranger_last(result, pair):
    stranger = phantom("C4", box=28, voxel_size_angstrom=5.5, seed=8)[0]
    ranked = C4.rank(result.moments, [stranger, pair[1], pair[0]])
    assert [entry.index for entry in ranked] == [2, 1, 0]
    assert ranked[1].behind > 5 and ranked[0].explained_share > 0.99


def test_resampling_evens_out_the_views(pair):
    angles = Microscope(preferred_views=0.7).simulate(pair[0], 20_000).angles_degrees
    particles = Particles.from_array(np.zeros((20_000, 1, 1)), pixel_size_angstrom=1)
    kept = with_even_views(
        attrs.evolve(particles, angles_degrees=angles), Symmetry("C4"), bins=1000
    )
    before, after = (
        np.histogram(np.abs(np.cos(np.radians(a[:, 1]))), 5, (0, 1))[0]
        for a in (angles, kept.angles_degrees)
    )
    assert 2500 < len(kept) <= 3000
    assert after.max() / after.min() < 1.6 and before.max() / before.min() > 4
    with pytest.raises(InputError, match="no angles"):
        with_even_views(particles, Symmetry("C1"))


def test_a_rotation_vector_is_relions_active_rotation(rng):
    vectors = rng.standard_normal((10, 3))
    np.testing.assert_allclose(
        euler_matrices(angles_of_rotation_vectors(vectors)),
        Rotation.from_rotvec(vectors).as_matrix().mT,
        atol=1e-9,
    )
