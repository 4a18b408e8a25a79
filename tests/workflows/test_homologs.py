import attrs
import numpy as np
import pytest
from helpers import gap
from scipy.spatial.transform import Rotation

from oe_framework import (
    InputError,
    Reconstructor,
    Volume,
    fsc,
    phantom,
)

C4 = Reconstructor(symmetry="C4", resolution_angstrom=14)
QUICK = attrs.evolve(C4, estimator="least-squares")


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


def test_a_symmetry_that_the_homolog_lacks_is_refused(particles, homolog):
    with pytest.raises(InputError, match=r"homolog.mrc: it does not have C3 symmetry.* is 0\.\d\d"):
        Reconstructor(symmetry="C3").run(particles, homolog)


def test_a_coarse_homolog_limits_the_degree(result, pair):
    coarse = pair[1].filtered(pair[1].frequencies() < 1 / 21)
    found = QUICK.run(result.moments, coarse).record["found"]
    assert 19 < found["resolution_angstrom"] < 24
    assert found["max_degree"] < result.record["found"]["max_degree"]


def test_ranking_puts_the_truth_first_and_a_stranger_last(result, pair):
    stranger = phantom("C4", box=28, voxel_size_angstrom=5.5, seed=8)[0]
    ranked = C4.rank(result.moments, [stranger, pair[1], pair[0]])
    assert [entry.index for entry in ranked] == [2, 1, 0]
    assert ranked[1].behind > 5 and ranked[0].explained_share > 0.99
