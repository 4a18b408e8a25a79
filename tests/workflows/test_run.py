import json

import attrs
import numpy as np
import pytest
from helpers import gap
from scipy import ndimage

from oe_framework import (
    InputError,
    Microscope,
    Moments,
    Reconstructor,
    Verdict,
    Volume,
    phantom,
    read_homolog,
    read_particles,
)
from oe_framework.analysis.accuracy import map_error
from oe_framework.autocorrelation.gauss_newton import GaussNewton
from oe_framework.io.export import format_particles

C4 = Reconstructor(symmetry="C4", resolution_angstrom=14, poses=False)
QUICK = attrs.evolve(C4, estimator="least-squares")


def score(volume, pair):
    return map_error(volume, truth=pair[0], homolog=pair[1], resolution_angstrom=17.0)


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
    for poses in (False, None):
        found = Reconstructor(symmetry=name, resolution_angstrom=14, poses=poses).run(
            particles, pair[1]
        )
        assert score(found.map, pair).whole < 0.45
        assert found.verdict is Verdict.SUPPORTED


def test_a_difference_is_not_taken_for_a_change_of_size():
    pair = phantom("T", box=32, voxel_size_angstrom=5.5, seed=3)
    particles = Microscope(snr=0.5, centring_error_angstrom=1.5).simulate(pair[0], 3000).particles()
    found = Reconstructor(symmetry="T", resolution_angstrom=14, poses=False).run(particles, pair[1])
    assert found.record["found"]["magnification"] == pytest.approx(1, abs=0.005)
    assert score(found.map, pair).whole < 0.2


def test_a_fit_that_starts_in_a_coarser_band_is_as_good(pair, particles, monkeypatch):
    plain = Reconstructor(symmetry="C4", resolution_angstrom=12, poses=False)
    moments, followed, following = plain.moments(particles), [], GaussNewton.following
    direct = score(plain.run(moments, pair[1]).map, pair).whole
    monkeypatch.setattr("oe_framework.autocorrelation.images._MANY_HARMONICS", 0)
    monkeypatch.setattr("oe_framework.autocorrelation.images._FEWEST_SHELLS", 3)
    monkeypatch.setattr(GaussNewton, "following", lambda *a: followed.append(a) or following(*a))
    assert score(plain.run(moments, pair[1]).map, pair).whole < 1.1 * direct < 0.3
    assert followed


def test_a_piece_that_the_particles_lack_is_removed(pair):
    particles = Microscope(snr=0.4).simulate(pair[1], 3000).particles()
    assert score(C4.run(particles, pair[0]).map, pair[::-1]).whole < 0.25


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
        names += part.source.relion_names(part.rows)[0 : len(part)]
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


def test_stored_moments_and_run_json_replay_to_the_same_map(particles, homolog, tmp_path):
    one_pass = attrs.evolve(C4, estimator=["local-fit", "twicing", "regularised"], poses=False)
    one_pass.run(particles, homolog).save(tmp_path)
    again = Reconstructor.load(tmp_path / "run.json").run(
        Moments.load(tmp_path / "moments.npz"), homolog
    )
    for name, volume in again.maps.items():
        assert gap(volume.data, read_homolog(tmp_path / f"map_{name}.mrc").data) < 1e-5
    assert json.loads((tmp_path / "run.json").read_text())["verdict"] == "supported-difference"


@pytest.mark.parametrize("model", ["kam", "fitted"])
def test_a_closed_form_in_a_fine_band_is_checked_in_a_coarser_one(result, pair, monkeypatch, model):
    closed = attrs.evolve(QUICK, autocorrelation=model)
    same_band = closed.run(result.moments, pair[1])
    monkeypatch.setattr("oe_framework.workflows.reconstruct._VERDICT_SHELLS", 3.5)
    found = closed.run(result.moments, pair[1])
    assert found.diagnostics.frequencies[-1] < 0.9 * same_band.diagnostics.frequencies[-1]
    assert found.trust.held_out.z_score > 10
    assert found.trust.held_out.gain > 0
    assert found.record["found"]["resolution_angstrom"] == 14
    assert score(found.map, pair).whole < 1.1 * score(same_band.map, pair).whole
