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


def non_negative_fit(columns: Array, target: Array) -> Array:
    """Return the amounts ≥ 0 of a few (unknowns, values) columns that best match a target.

    This is Lawson and Hanson's method. SciPy has it, in a module that takes 3% of a run to import.
    """
    basis, matrix = np.linalg.qr(np.asarray(columns, float).T)
    target = target @ basis
    amounts, free = np.zeros(len(columns)), np.zeros(len(columns), bool)
    negligible = 1e-10 * np.linalg.norm(matrix) * np.linalg.norm(target)
    for _ in range(3 * len(columns)):
        pull = np.where(free, 0, (target - matrix @ amounts) @ matrix)
        if pull.max() <= negligible:
            break
        free[pull.argmax()] = True
        while True:
            best = np.zeros_like(amounts)
            best[free] = np.linalg.lstsq(matrix[:, free], target)[0]
            if not (blocked := np.flatnonzero(best < 0)).size:
                break
            # Go towards it until the first amount reaches 0, and hold that one there.
            shares = amounts[blocked] / (amounts[blocked] - best[blocked])
            amounts = np.maximum(amounts + shares.min() * (best - amounts), 0)
            free[blocked[shares.argmin()]] = False
        amounts = best
    return amounts
