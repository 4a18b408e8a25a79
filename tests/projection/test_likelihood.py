"""Moving through one image's likelihood."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.transform import Rotation

from oe_framework.projection import kernels
from oe_framework.projection.pose import PosePrior, Poses
from oe_framework.projection.posterior import Posterior

COUNT = 400


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(1)
    return Poses(
        np.float32(Rotation.random(COUNT, rng=rng).as_matrix()), rng.normal(0, 0.02, (COUNT, 2))
    )


@pytest.fixture(scope="module")
def images(grid, density, truth):
    """Images with no CTF, each of strength 400."""
    padded, rng = grid.padded(grid.filtered(density, grid.radii_3d**1.0)), np.random.default_rng(2)
    clean = kernels.centred(kernels.slices(padded, truth.rotations, grid.k), -truth.shifts, grid.k)
    variance = 2 * np.mean(np.sum(np.abs(clean) ** 2, axis=1)) / 400
    noise = rng.normal(0, np.sqrt(variance / 2), (COUNT, 2 * clean.shape[1])).view(complex)
    weights = np.full(clean.shape, 2 / variance, np.float32)
    prior = PosePrior(spread=0.02, offset=np.zeros(3))
    return Posterior(padded, np.complex64((clean + noise) * weights), weights, grid.k, prior)


def degrees_apart(one, other):
    return np.degrees(Rotation.from_matrix(one.rotations @ other.rotations.mT).magnitude())


def steps_between(start, end):
    turns = Rotation.from_matrix(end.rotations @ start.rotations.mT).as_rotvec()
    return np.c_[-turns, end.shifts - start.shifts]


@given(arrays(float, (1, 5), elements=st.floats(-1.5, 1.5)))
def test_a_step_turns_by_its_rotation_vector(truth, step):
    start = truth[np.arange(1)]
    assert steps_between(start, start.stepped(step)) == pytest.approx(step, abs=1e-5)


def test_a_climb_follows_the_gradient_of_the_log_density(images, truth, rng):
    start = truth.stepped(rng.normal(0, 1, (COUNT, 5)) * [0.05, 0.05, 0.05, 0.01, 0.01])
    peaks, deviations = images.climb(start, 1)
    steps = steps_between(start, peaks.poses)
    has_moved = steps[:, 3] != 0
    assert has_moved.mean() > 0.9
    gradient = np.linalg.solve(deviations @ deviations.mT, steps[..., None])[has_moved, :, 0]
    for axis, step in enumerate(np.eye(5) * 1e-3):
        ahead, behind = (
            images.log_density(start.stepped(np.tile(s, (COUNT, 1)))) for s in (step, -step)
        )
        slope = (ahead - behind)[has_moved] / 2e-3
        assert np.linalg.norm(gradient[:, axis] - slope) < 0.1 * np.linalg.norm(slope)


def test_a_peak_is_as_wide_as_its_deviations_say(images, truth):
    peaks, deviations = images.climb(truth, 4)
    errors = np.linalg.solve(deviations, steps_between(peaks.poses, truth)[..., None])[..., 0]
    assert errors.std(axis=0) == pytest.approx(np.ones(5), abs=0.2)


def test_moves_report_the_log_density_where_they_end(images, truth, rng):
    for ended in images.climb(truth, 3)[0], images.walk(truth, 3, rng):
        assert ended.log_density == pytest.approx(images.log_density(ended.poses), rel=1e-4)


def test_a_wild_pose_reads_nothing_outside_the_map(images, truth):
    """A step may go astray inside a loop, where nothing checks it. That must not crash us."""
    broken = np.full_like(truth.rotations, 1e30)
    assert images.overlaps(Poses(broken, truth.shifts)).shape == (2, COUNT)


def test_climbing_returns_to_the_truth(images, truth, rng):
    start = truth.stepped(rng.normal(0, 1, (COUNT, 5)) * [0.1, 0.1, 0.1, 0.015, 0.015])
    found = images.climb(start, 4)[0].poses
    assert np.median(degrees_apart(found, truth)) < 0.5 * np.median(degrees_apart(start, truth))
    assert (images.log_density(found) >= images.log_density(start) - 1e-3).all()


def test_steps_keep_to_the_posterior(images, truth, rng):
    """The true pose is itself a draw from it, so later draws are as likely on average."""
    poses = truth
    for _ in range(5):
        poses = images.walk(poses, 3, rng).poses
    assert np.median(degrees_apart(poses, truth)) > 1
    assert np.mean(images.log_density(poses) - images.log_density(truth)) == pytest.approx(
        0, abs=0.5
    )


def test_the_prior_learns_the_offset_the_spread_and_the_views(no_symmetry, rng):
    angles = rng.uniform(0, 2 * np.pi, (3000, 3)) * [1, 0.2, 1]  # Tilts of under 72°.
    turns, offset = (
        np.float32(Rotation.from_euler("ZYZ", angles).as_matrix()),
        np.array([0.03, 0, -0.05]),
    )
    poses = Poses(turns, rng.normal(0, 0.01, (3000, 2)) - turns[:, :2] @ offset)
    prior = PosePrior.fit(poses, no_symmetry, least_spread=0)
    assert prior.offset == pytest.approx(offset, abs=0.002)
    assert prior.spread == pytest.approx(0.01, rel=0.05)
    assert (
        prior.of_views(turns) > prior.of_views(turns * np.float32([[1], [-1], [-1]]))
    ).mean() > 0.95
