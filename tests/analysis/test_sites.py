"""Sites in maps whose differences are solids of protein's density, so that geometry knows them."""

import attrs
import numpy as np
import pytest

from oe_framework import Site, Symmetry, Verdict, Volume
from oe_framework.analysis.difference_map import POSED, Comparison
from oe_framework.analysis.masses import PROTEIN_KDA_PER_ANGSTROM3, MassScale
from oe_framework.analysis.pieces import share_in, weigh, with_moves
from oe_framework.analysis.regions import find_regions
from oe_framework.data.homolog import Homolog
from oe_framework.maths.arrays import centred_axis, soft_edge
from oe_framework.report.answer import Answer, describe

BOX, VOXEL, RESOLUTION = 48, 3.8, 10.0
POINTS = np.stack(np.meshgrid(*[centred_axis(BOX) * VOXEL] * 3, indexing="ij")[::-1], axis=-1)


def ball(centre, kda, group="C1"):
    radius = (kda / PROTEIN_KDA_PER_ANGSTROM3 / (4 / 3 * np.pi)) ** (1 / 3)
    copies = Symmetry(group).rotations @ np.array(centre, float)
    distance = np.min([np.linalg.norm(POINTS - each, axis=-1) for each in copies], axis=0)
    return np.clip((radius - distance) / VOXEL + 0.5, 0, 1)


CORE = ball((24, 0, 0), 20, "C4") + ball((0, 0, 26), 10) + ball((0, 0, -26), 10)


def pieces_of(change, group="C4", *, noise=0.03, lowest=1.0, misfit=0.0):
    """Image the core and its change on some scale, with a fall-off and `lowest` of their mean."""
    rng = np.random.default_rng(0)

    def imaged(data):
        volume = Volume(data, VOXEL)
        k = volume.frequencies()
        gain = 37 * np.exp(-50 * k**2) * (1 - (1 - lowest) * np.exp(-((k * 90) ** 2)))
        return volume.filtered(gain * soft_edge(k * RESOLUTION, 0.85, 1))

    def field():
        values = Volume(rng.standard_normal(CORE.shape), VOXEL).blurred(4).data
        turns = Symmetry(group).rotations
        values = sum(Volume(values, VOXEL).sample(POINTS @ turn.T) for turn in turns)
        return values / values[CORE > 0].std()

    change = change + misfit * CORE * field()
    halves = tuple(imaged(change + noise * field()) for _ in range(2))
    difference, homolog = Volume((halves[0].data + halves[1].data) / 2, VOXEL), imaged(CORE)
    source = Homolog.measure(Volume(0.002 * CORE, VOXEL), Symmetry("C4"))
    comparison = Comparison.of(
        (homolog, difference, *halves),
        np.linalg.norm(POINTS, axis=-1) < 85,
        MassScale.measure(source, homolog),
        Symmetry(group),
        POSED,
    )
    return with_moves(weigh(find_regions(comparison)[0], comparison))


@pytest.mark.parametrize("lowest", [1.0, 0.1])
@pytest.mark.parametrize("misfit", [0.0, 0.12])
def test_a_piece_is_found_and_weighed_whatever_the_envelope(lowest, misfit):
    [piece] = pieces_of(ball((48, 10, 8), 6, "C4"), lowest=lowest, misfit=misfit)
    assert (piece.region.sign, piece.region.copies) == (1, 4)
    assert piece.mass_kda == pytest.approx(6, rel=0.2)
    places = Symmetry("C4").rotations @ (48, 10, 8)
    assert np.linalg.norm(places - piece.centres_angstrom[1 - 1], axis=1).min() < 2
    assert not piece.is_belt and piece.region.z_score > 10


def test_pieces_come_strongest_first_and_one_on_the_axis_has_no_copies():
    extra, missing = pieces_of(ball((0, 0, 48), 14) - ball((24, 0, -6), 2, "C4"))
    assert [(p.region.sign, p.region.copies) for p in (extra, missing)] == [(1, 1), (-1, 4)]
    assert missing.mass_kda == pytest.approx(2, rel=0.25)
    assert extra.moved_with is None
    assert share_in([extra, missing], extra.density) > share_in([extra], extra.density) + 0.1


def test_a_mask_covers_one_copy_or_all_and_ends_softly():
    [piece] = pieces_of(ball((48, 10, 8), 6, "C4"))
    places = Symmetry("C4").rotations @ piece.centres_angstrom[1 - 1]
    np.testing.assert_allclose(piece.mask(1).sample(places), [1, 0, 0, 0], atol=1e-6)
    np.testing.assert_allclose(piece.mask().sample(places), 1, atol=1e-6)
    assert np.abs(np.diff(piece.mask().data)).max() < 0.6


def test_like_masses_of_both_kinds_side_by_side_have_moved():
    first, second = pieces_of(ball((0, 22, 38), 10) - ball((0, 0, 26), 10), "C1")
    assert (first.moved_with, second.moved_with) == (2, 1)
    far = pieces_of(ball((0, 22, -44), 10) - ball((0, 0, 26), 10), "C1")
    assert [piece.moved_with for piece in far] == [None, None]


@pytest.mark.parametrize(("density", "is_belt"), [(0.45, True), (1.0, False)])
def test_a_faint_ring_is_a_belt_and_its_centre_is_in_it(density, is_belt):
    ring = np.hypot(np.hypot(POINTS[..., 0], POINTS[..., 1]) - 50, POINTS[..., 2]) < 11
    [piece] = pieces_of(density * ring)
    assert piece.is_belt == is_belt and piece.region.copies == 1
    assert np.linalg.norm(piece.centres_angstrom[1 - 1]) == pytest.approx(50, abs=6)


@pytest.mark.parametrize("density", [0.42, 0.6])
def test_a_piece_that_touches_a_belt_stays_apart_from_it(density):
    ring = np.hypot(np.hypot(POINTS[..., 0], POINTS[..., 1]) - 50, POINTS[..., 2]) < 11
    pieces = pieces_of(np.maximum(density * ring, ball((50, 0, 22), 6, "C4")))
    assert {(piece.is_belt, piece.region.copies) for piece in pieces} == {(True, 1), (False, 4)}


@pytest.mark.parametrize(("noise", "misfit"), [(0, 0), (0.03, 0), (0.03, 0.15), (0.3, 0)])
def test_noise_and_a_misfit_all_over_are_no_piece(noise, misfit):
    assert pieces_of(0 * CORE, noise=noise, misfit=misfit) == []


def test_a_rare_binder_shows_in_the_solvent_though_the_model_errs_by_more():
    [piece] = pieces_of(0.12 * ball((58, 10, 8), 25, "C4"), noise=0.02, misfit=0.12)
    assert piece.region.copies == 4 and piece.mass_kda == pytest.approx(0.12 * 25, rel=0.2)


def test_a_ring_of_partly_bound_binders_is_no_belt():
    [piece] = pieces_of(0.35 * ball((36, 36, 0), 30, "C4"))
    assert piece.region.copies == 4 and piece.is_diluted and not piece.is_belt


def test_a_faint_piece_beside_a_strong_one_is_listed_too():
    strong, faint = ball((52, 0, 18), 15, "C4"), ball((52, 0, -18), 15, "C4")
    masses = [piece.mass_kda for piece in pieces_of(strong + 0.25 * faint, noise=0.02)]
    assert masses == pytest.approx([15, 0.25 * 15], rel=0.25)


SITE = Site(
    kind="extra",
    centre_angstrom=(1, 2, 3),
    centre_in_homolog_angstrom=(10.2, -0.2, 31),
    copies=4,
    mass_kda=11.7,
    significance=20,
)


def test_a_site_in_words():
    known = attrs.evolve(
        SITE,
        occupancy=0.95,
        occupancy_interval=(0.88, 1.0),
        residues=(("A", 731, 736), ("A", 620, 624)),
    )
    assert Answer(sites=(known,), listed_share=0.9).sentences() == [
        "Extra density, about 12 kDa each, on 95% of its 4 copies (88 to 100), "
        "touching chain A 620–624 and 731–736."
    ]
    assert describe(attrs.evolve(SITE, kind="missing", copies=1, mass_kda=123.0, moved_with=2)) == (
        "Missing density, about 120 kDa, at (10, 0, 31) Å in the homolog's file. "
        "With site 2 beside it, it is probably one part that has moved."
    )


def test_what_is_not_known_is_said():
    _, rest, occupancy = Answer(sites=(SITE,), listed_share=0.3).sentences()
    assert "30% of the difference" in rest and "unknown" in occupancy


def test_other_picks_and_an_unconfirmed_identity_are_said():
    def last(**known):
        return Answer(verdict=Verdict.SUPPORTED, sites=(SITE,), **known).sentences()[-1]

    assert "70% are this molecule; 30% are something else" in last(other_share=0.3)
    assert "something else" not in last(other_share=0.01)
    assert "identity is unconfirmed" in last(is_confirmed=False)
