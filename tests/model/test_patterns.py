"""Patterns and their shares, from amplitudes whose noise is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oe_framework import Symmetry
from oe_framework.analysis.grouping import Block, as_components
from oe_framework.analysis.stoichiometry import fit_mixture
from oe_framework.maths.symmetry import Cosets
from oe_framework.model import patterns
from oe_framework.model.patterns import CopyLikelihoods, Patterns, binomial
from oe_framework.testing.strategies import generators, symmetries

COUNT = 2000


def seen(present, deviation, rng):
    """Copies that overlap differently in each image. Their shapes are known only as means."""
    size = present.shape[1]
    shapes = np.eye(size) + 0.25 * rng.standard_normal((len(present), size, size)) / size**0.5
    shapes *= present.mean() / deviation
    images = np.einsum("nij,nj->ni", shapes, present / present.mean())
    images += rng.standard_normal(images.shape)
    return CopyLikelihoods(np.einsum("nij,ni->nj", shapes, images), shapes.mT @ shapes)


def fitted(present, group, rng, deviation=0.25, centres=((30.0, 5.0, 9.0),)):
    symmetry, most = Symmetry(group), 1.5 / present.mean()
    site, copy = np.divmod(np.arange(present.shape[1]), symmetry.order)
    sites = [
        Block(
            owners=np.where(site == index, copy, -1),
            copies=Cosets.of(symmetry, at, symmetry.order),
            centre_angstrom=at,
            most_amplitude=most,
        )
        for index, at in enumerate(np.array(centres))
    ]
    likelihoods = seen(present, deviation, rng)
    return fit_mixture(likelihoods, as_components(likelihoods, sites, symmetry), sites)


@given(symmetries(), generators())
def test_the_moves_of_cosets_are_those_of_the_copies(symmetry, rng):
    for centre in (rng.standard_normal(3), np.array([0, 0, 1.0])):
        copies = len(np.unique((symmetry.rotations @ centre).round(6) + 0.0, axis=0))
        cosets = Cosets.of(symmetry, centre, copies)
        places = cosets.rotations @ centre
        assert len(cosets) == copies and np.allclose(places[0], centre)
        np.testing.assert_allclose(places @ symmetry.rotations.mT, places[cosets.moves], atol=1e-9)


@given(st.integers(1, 60), st.floats(0, 1))
def test_binomial_shares_have_their_mean(copies, chance):
    shares = binomial(copies, chance)
    assert shares.sum() == pytest.approx(1)
    assert shares @ np.arange(copies + 1) == pytest.approx(copies * chance)


def test_sampling_agrees_with_enumeration(rng, monkeypatch):
    present = rng.random((300, 5)) < 0.5
    copies, chances = seen(present, 0.5, rng).of_variables(2 * np.eye(5)), np.full(5, 0.4)
    exact = Patterns.of(copies, chances, rng)
    monkeypatch.setattr(patterns, "_MOST_ENUMERATED", 0)
    sampled = Patterns.of(copies, chances, rng)
    one, other = ((each.weights[:, None] @ each.present)[:, 0] for each in (exact, sampled))
    assert np.abs(one - other).mean() < 0.03 and abs(np.mean(one - other)) < 0.005


@pytest.mark.parametrize("group", ["C3", "D2", "D7", "O"])
def test_independent_copies_are_counted(group, rng):
    present = rng.random((COUNT, Symmetry(group).order)) < 0.3
    (count,) = fitted(present, group, rng).counts
    assert count.filling == "independently" and abs(count.occupancy.value - 0.3) < 0.02
    true = np.bincount(present.sum(axis=1), minlength=present.shape[1] + 1) / COUNT
    assert [each.value for each in count.stoichiometry] == pytest.approx(true, abs=0.03)


def test_faint_images_do_not_draw_the_shares_towards_even(rng):
    present = rng.random((4 * COUNT, 2)) < 0.15
    (count,) = fitted(present, "C2", rng, deviation=0.45).counts
    assert count.stoichiometry[0].value == pytest.approx(0.85**2, abs=0.04)


@pytest.mark.parametrize(
    ("shares", "filling"),
    [
        ((0.6, 0, 0, 0.4), "together"),
        ((0.4, 0.15, 0.15, 0.3), "cooperatively"),
        ((0.1, 0.9, 0, 0), "apart"),
    ],
)
def test_the_filling_is_told(shares, filling, rng):
    filled = rng.choice(4, COUNT, p=shares)
    present = rng.permuted(np.arange(3) < filled[:, None], axis=1)
    (count,) = fitted(present, "C3", rng).counts
    assert count.filling == filling
    assert [each.value for each in count.stoichiometry] == pytest.approx(shares, abs=0.035)


def test_a_part_too_faint_for_single_images_is_not_counted(rng):
    mixture = fitted(rng.random((COUNT, 4)) < 0.5, "C4", rng, deviation=2.0)
    assert mixture.counts[0].occupancy is None and not mixture.states


@pytest.mark.parametrize(
    ("shares", "ties"),
    [
        ((0.3, 0.2, 0.3, 0.2), []),
        ((0.3, 0.35, 0.35, 0), [(0, "excludes", 1)]),
        ((0.4, 0, 0.25, 0.35), [(1, "needs", 0)]),
        ((0.55, 0, 0, 0.45), [(0, "goes-with", 1)]),
    ],
)
def test_two_sites_are_tied_only_where_the_data_show_it(shares, ties, rng):
    """The shares are of neither, the second, the first and both, on each subunit."""
    kinds = rng.choice(4, (COUNT, 2), p=shares)
    present = np.hstack([kinds // 2, kinds % 2]) > 0
    mixture = fitted(present, "C2", rng, 0.2, centres=[(30.0, 5.0, 9.0), (35.0, 0.0, -9.0)])
    assert list(mixture.ties) == ties


def test_states_are_patterns_up_to_symmetry(rng):
    opposite = rng.random(COUNT) < 0.7
    rows = np.where(opposite[:, None], [1, 0, 1, 0], [1, 1, 0, 0]) > 0
    present = np.array([np.roll(row, rng.integers(4)) for row in rows])
    (first, one), (second, other) = fitted(present, "C4", rng, 0.2).states
    assert (first.value, second.value) == pytest.approx((0.7, 0.3), abs=0.03)
    assert one.sum() == other.sum() == 2 and one[0] == one[2] and other[0] != other[2]


def test_sites_that_all_go_together_have_two_states(rng):
    present = np.tile(rng.random((COUNT, 1)) < 0.5, 18)
    centres = [(30.0, 5.0, 9.0), (35.0, 0.0, -9.0), (10.0, 9.0, 30.0)]
    mixture = fitted(present, "C6", rng, deviation=0.6, centres=centres)
    assert [share.value for share, _ in mixture.states] == pytest.approx([0.5, 0.5], abs=0.04)
    assert [count.filling for count in mixture.counts] == ["together"] * 3


def test_the_two_rings_of_a_dihedral_molecule_are_found_to_fill_as_wholes(rng):
    is_upper = Symmetry("D3").rotations[:, 2, 2] > 0
    rings = rng.random((COUNT, 2)) < 0.4
    (count,) = fitted(rings[:, is_upper.astype(int)], "D3", rng).counts
    expected = [0.36, 0, 0, 0.48, 0, 0, 0.16]
    assert [each.value for each in count.stoichiometry] == pytest.approx(expected, abs=0.03)


def test_the_stoichiometry_of_many_faint_copies_is_not_noise(rng):
    present = rng.random((800, 24)) < 0.35
    (count,) = fitted(present, "O", rng, deviation=0.4).counts
    assert [each.value for each in count.stoichiometry] == pytest.approx(
        binomial(24, 0.35), abs=0.04
    )


def test_a_narrow_stoichiometry_is_as_unsure_as_its_occupancy():
    rng = np.random.default_rng(5)
    present = rng.permuted(np.tile([True, True, True, False], (COUNT, 1)), axis=1)
    (count,) = fitted(present, "C4", rng).counts
    assert count.filling == "apart"
    # At the low end of the occupancy, this share of the particles must have lost a copy.
    lost = 4 * (count.occupancy.value - count.occupancy.low)
    three = count.stoichiometry[3]
    assert three.high == 1 and three.value - three.low > 0.9 * lost * three.value
