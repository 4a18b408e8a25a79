"""Solvers of least-squares problems."""

from collections.abc import Callable

import numpy as np

from oe_framework.maths.arrays import Array


def conjugate_gradients(
    operator: Callable[[Array], Array],
    target: Array,
    *,
    steps: int,
    tolerance: float = 0.0,
    least_gain: float = 0.0,
    precondition: Callable[[Array], Array] = lambda x: x,
) -> Array:
    """Solve operator(x) = target from x = 0, for arrays of any shape and precision.

    The steps end early after one that lowers x · operator(x) − 2 x · target by under `least_gain`.
    """
    x, residual = np.zeros_like(target), target.copy()
    direction = precondition(residual).copy()
    size = float(np.vdot(residual, direction))
    enough = size * tolerance**2
    for _ in range(steps):
        if size <= enough:
            break
        image = operator(direction)
        length = size / float(np.vdot(direction, image))
        x += length * direction
        if 0 <= length * size < least_gain:
            break
        residual -= length * image
        corrected = precondition(residual)
        size, previous = float(np.vdot(residual, corrected)), size
        direction = corrected + (size / previous) * direction
    return x
