"""What must not change the answer."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from oe_framework import Microscope, Reconstructor, Symmetry, Volume
from oe_framework.testing.strategies import generators

C4 = Reconstructor(symmetry="C4", resolution_angstrom=14, recentre=False)
FEW = settings(max_examples=2)  # Each is a whole run.


@pytest.fixture(scope="module")
def picks(pair):
    return Microscope(snr=0.5, centring_error_angstrom=2).simulate(pair[0], 700).particles()


@pytest.fixture(scope="module")
def plain(picks, pair):
    return C4.run(picks, pair[1])


def assert_same_site(found, plain, centre_angstrom):
    (site,), (expected,) = found.sites, plain.sites
    assert (found.verdict, site.kind, site.copies) == (
        plain.verdict,
        expected.kind,
        expected.copies,
    )
    assert site.mass_kda == pytest.approx(expected.mass_kda, rel=0.04)
    middle = plain.homolog.middle()
    copies = Symmetry("C4").rotations @ (np.array(expected.centre_in_homolog_angstrom) - middle)
    assert np.linalg.norm(copies + middle - centre_angstrom, axis=1).min() < 2


@FEW
@given(generators())
def test_the_answer_follows_a_rigid_move_of_the_homolog(picks, pair, plain, rng):
    rotation, shift = Rotation.random(rng=rng).as_matrix(), rng.normal(0, 30, 3)
    moved = attrs.evolve(pair[1].resampled(56, 2.75).rotated(rotation), middle_angstrom=shift)
    found = C4.run(picks, moved)
    back = (found.sites[0].centre_in_homolog_angstrom - shift) @ rotation + pair[1].middle()
    assert_same_site(found, plain, back)


@FEW
@given(st.sampled_from([1e-6, -300.0]))
def test_the_answer_ignores_the_homologs_scale(picks, pair, plain, factor):
    found = C4.run(picks, Volume(pair[1].data * factor, pair[1].voxel_size_angstrom))
    assert_same_site(found, plain, found.sites[0].centre_in_homolog_angstrom)


@FEW
@given(generators())
def test_the_answer_ignores_the_order_of_the_rows(picks, pair, plain, rng):
    found = C4.run(picks[rng.permutation(len(picks))], pair[1])
    assert_same_site(found, plain, found.sites[0].centre_in_homolog_angstrom)
    ours, theirs = (each.model.ids[each.model.sample.rows] for each in (found, plain))
    assert np.array_equal(ours, theirs)


def test_the_answer_ignores_the_order_of_the_estimators(picks, pair, plain):
    found = attrs.evolve(C4, estimator=("twicing", "local-fit")).run(picks, pair[1])
    assert found.trust.is_confirmed and found.sites == plain.sites
    assert np.array_equal(found.maps["local-fit"].data, plain.map.data)
