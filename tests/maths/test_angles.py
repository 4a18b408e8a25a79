import numpy as np
from scipy.spatial.transform import Rotation

from oe_framework.maths.angles import (
    angles_of_rotation_vectors,
    euler_angles,
    euler_matrices,
    quaternion_matrices,
    quaternions_of,
)


def test_a_rotation_vector_is_relions_active_rotation(rng):
    vectors = rng.standard_normal((10, 3))
    np.testing.assert_allclose(
        euler_matrices(angles_of_rotation_vectors(vectors)),
        Rotation.from_rotvec(vectors).as_matrix().mT,
        atol=1e-9,
    )


def test_angles_give_their_rotation_back_even_at_the_poles(rng):
    angles = rng.uniform(-180, 180, (40, 3))
    angles[:30, 1] = np.repeat([0, 1e-5, 180], 10)
    matrices = np.float32(euler_matrices(angles))
    np.testing.assert_allclose(euler_matrices(euler_angles(matrices)), matrices, atol=1e-6)


def test_quaternions_give_the_rotations_that_scipy_does(rng):
    vectors = np.vstack([np.zeros(3), 2 * rng.standard_normal((10, 3))])
    found = quaternion_matrices(quaternions_of(vectors))
    np.testing.assert_allclose(found, Rotation.from_rotvec(vectors).as_matrix(), atol=1e-12)
