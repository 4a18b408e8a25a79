"""Compressing the templates of a search."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from oe_framework.poses.search import main_directions


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 1000))
def test_the_main_directions_are_the_leading_singular_vectors(count, size, seed):
    rows = np.random.default_rng(seed).standard_normal((count, size))
    vectors = main_directions(rows[None])[0]
    rank, powers = vectors.shape[1], np.linalg.svd(rows, compute_uv=False) ** 2
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(rank), atol=1e-9)
    np.testing.assert_allclose(np.sum((rows @ vectors) ** 2), powers[:rank].sum())
    assert powers[: rank - 1].sum() <= 0.97 * powers.sum() < powers[:rank].sum()
