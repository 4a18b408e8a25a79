"""Searching every rotation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from oe_framework import Symmetry
from oe_framework.projection import kernels
from oe_framework.projection.mirrors import HALF_TURNS
from oe_framework.projection.pose import PosePrior
from oe_framework.projection.posterior import Posterior
from oe_framework.projection.search import Templates, main_directions, spread_rotations, unrelated


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 1000))
def test_the_main_directions_are_the_leading_singular_vectors(count, size, seed):
    rows = np.random.default_rng(seed).standard_normal((count, size))
    vectors = main_directions(rows[None])[0]
    rank, powers = vectors.shape[1], np.linalg.svd(rows, compute_uv=False) ** 2
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(rank), atol=1e-9)
    np.testing.assert_allclose(np.sum((rows @ vectors) ** 2), powers[:rank].sum())
    assert powers[: rank - 1].sum() <= 0.97 * powers.sum() < powers[:rank].sum()


@pytest.mark.parametrize("name", ["C1", "C2", "C3", "D2", "D3", "T", "O"])
def test_of_all_related_rotations_just_one_is_kept(name, rng):
    group = Symmetry(name).rotations
    for rotation in spread_rotations(20, rng):
        related = (HALF_TURNS[:, None] @ rotation @ group).reshape(-1, 3, 3)
        assert len(unrelated(related, group)) == 1


@pytest.mark.parametrize("reduced_shifts", [False, True])
def test_a_search_finds_poses_from_every_side(grid, density, no_symmetry, rng, reduced_shifts):
    lopsided = density * (1 + 4 * grid.positions @ np.float32([1, 0.5, 0.2]))
    padded = grid.padded(grid.filtered(lopsided, grid.radii_3d))
    prior = PosePrior(spread=0.02, offset=np.array([0.04, 0, -0.03]))
    truth = np.float32(Rotation.random(200, rng=rng).as_matrix())
    shifts = prior.expected_shifts(truth) + rng.normal(0, prior.spread, (200, 2))
    clean = kernels.centred(kernels.slices(padded, truth, grid.k), -shifts, grid.k)
    weights = np.full(clean.shape, 500 / np.mean(np.sum(np.abs(clean) ** 2, axis=1)), np.float32)
    images = Posterior(padded, clean * weights, weights, grid.k, prior)
    templates = Templates.build(padded, grid, weights[0], prior, 0.4, no_symmetry, rng)
    found = images.climb(templates.draw(images, rng, reduced_shifts=reduced_shifts), 4)[0].poses
    degrees = np.degrees(Rotation.from_matrix(found.rotations @ truth.mT).magnitude())
    assert np.mean(degrees < 5) > 0.9


def test_poses_are_drawn_with_their_odds(rng):
    scores, by_side = np.float32(rng.normal(0, 0.5, (4, 1, 2, 3))), np.float32(rng.random((2, 3)))
    by_shift, by_view, count = np.float32([0, -1]), np.float32([[0.5, 0, -0.5]]), 4000
    luck = (np.arange(count) + 0.5) / count
    many = scores.repeat(count, axis=1), by_shift, by_view.repeat(count, axis=0), by_side, luck
    drawn = np.zeros((2, 3, 4))
    np.add.at(drawn, tuple(kernels.draw_columns(*many).T), 1 / count)
    signs = np.array([[1, x, y, x * y] for x, y, _ in HALF_TURNS.diagonal(axis1=1, axis2=2)])
    heights = np.einsum("tp,psv->svt", signs, scores[:, 0]) + by_side[[0, 1, 1, 0]].T
    odds = np.exp(heights + by_shift[:, None, None] + by_view.T)
    np.testing.assert_allclose(drawn, odds / odds.sum(), atol=2 / count)
