"""Moving each image through its posterior: to the nearest peak, or at random.

These are compiled loops, so a whole batch passes without Python's lock. Near a pose the posterior
is about Gaussian, and a *place* is five numbers in which that Gaussian has unit variance.
"""

import math
from typing import Any

import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.projection import kernels
from oe_framework.projection.likelihood import LONGEST_TURN, likely_contrast, log_likelihood
from oe_framework.projection.pose import centring_error, log_prior, moved, put
from oe_framework.runtime.compiling import compiled, compiled_step

# A random walk in five dimensions mixes best with steps of this many deviations.
_STRIDE = 0.9
_TYPICAL_SURPRISE = 5.5  # 95% of a five-dimensional Gaussian is this near its peak.
_ARRIVED = 0.3  # A step that promises less is well within the pose's own uncertainty.
_HOPE = 3.0  # No step gains this many times what it promised.
_ROUNDING = 1e-6  # Of a sum in float32.


@compiled
def climb(
    padded: Array,
    rotations: Array,
    shifts: Array,
    images: Array,
    weights: Array,
    k: Array,
    prior: Any,
    steps: int,
    to_beat: Array,
) -> tuple[Any, Array, Array]:
    """Take Gauss-Newton steps, each only where it gains.

    An image stops once it has arrived, or if it has no hope of its log density `to_beat`.
    Return the poses, their (3, n) c, n and log density, and the (n, 5, 5) `_deviations`.
    """
    count, room = len(images), kernels.room_for(k.shape[1])
    poses, values = (np.empty_like(rotations), np.empty_like(shifts)), np.empty((3, count))
    all_deviations = np.empty((count, 5, 5))
    for i in range(count):
        image, pose = (padded, images[i], weights[i], k, room), (rotations[i], shifts[i])
        here, peak, deviations = _quadratic(image, prior, pose)
        length = 1.0
        for left in range(steps - 1, -1, -1):
            promise = length * _surprise(peak, peak, 0.0)
            if not (promise > _ARRIVED and here[2] + _HOPE * promise > to_beat[i]):
                break
            trial = moved(pose, _step(deviations, peak, length))
            there, next_peak, next_deviations = (
                _quadratic(image, prior, trial)
                if left
                else (_at(image, prior, trial), peak, deviations)
            )
            length /= 3
            if there[2] > here[2]:
                pose, here, peak, deviations, length = trial, there, next_peak, next_deviations, 1.0
        put(pose, poses, i)
        values[0, i], values[1, i], values[2, i] = here
        for row in range(5):
            for column in range(5):
                all_deviations[i, row, column] = deviations[row, column]
    return poses, values, all_deviations


@compiled
def walk(
    padded: Array,
    rotations: Array,
    shifts: Array,
    images: Array,
    weights: Array,
    k: Array,
    prior: Any,
    noise: Array,
    luck: Array,
) -> tuple[Any, Array]:
    """Take Metropolis steps. The first is drawn around the peak that the slope points to.

    `noise` (n, steps, 5) is standard normal, and `luck` (n, steps) is uniform from 0 to 1.
    Return the poses, and their (3, n) c, n and log density.
    """
    count, room = len(images), kernels.room_for(k.shape[1])
    poses, values = (np.empty_like(rotations), np.empty_like(shifts)), np.empty((3, count))
    for i in range(count):
        image, start = (padded, images[i], weights[i], k, room), (rotations[i], shifts[i])
        here, peak, deviations = _quadratic(image, prior, start)
        pose, place = start, np.zeros(5)
        for number in range(luck.shape[1]):
            centre, stride = (place, _STRIDE) if number else (peak, 1.0)
            new = np.empty(5)
            for axis in range(5):
                new[axis] = centre[axis] + stride * noise[i, number, axis]
            trial = moved(start, _step(deviations, new, 1.0))
            there = _at(image, prior, trial)
            odds = there[2] - here[2]
            if number == 0:  # A pose far from its peak must be let go, though it could not return.
                returning = min(_surprise(peak, place, 1.0), _TYPICAL_SURPRISE)
                odds += _surprise(peak, new, 1.0) - returning
            if math.exp(min(odds, 0.0)) > luck[i, number]:
                pose, here, place = trial, there, new
        put(pose, poses, i)
        values[0, i], values[1, i], values[2, i] = here
    return poses, values


@compiled_step
def _at(image: Any, prior: Any, pose: Any) -> tuple[float, float, float]:
    """Return c, n and the log density."""
    match, energy = kernels.overlap(image, pose)
    return match, energy, log_likelihood(match, energy) + log_prior(prior, pose)


@compiled_step
def _quadratic(image: Any, prior: Any, pose: Any) -> tuple[Any, Array, Array]:
    """Also return the place of the peak, and the `_deviations` of the Gauss-Newton curvature."""
    pulls, grams = kernels.pose_derivatives(image, pose)
    match, energy, precision = pulls[0], grams[0, 0], 1 / prior[0] ** 2
    contrast, error = likely_contrast(match, energy), centring_error(prior, pose)
    gradient, curvature = np.empty(5), np.empty((5, 5))
    for row in range(5):
        gradient[row] = contrast * (pulls[1 + row] - contrast * grams[0, 1 + row])
        for column in range(5):
            curvature[row, column] = contrast**2 * grams[1 + row, 1 + column]
        curvature[row, row] += LONGEST_TURN**-2 if row < 3 else precision
    for axis in range(2):
        gradient[3 + axis] -= error[axis] * precision
    deviations, peak = _deviations(curvature), np.zeros(5)
    for row in range(5):
        for column in range(5):
            peak[column] += gradient[row] * deviations[row, column]
    return (match, energy, log_likelihood(match, energy) + log_prior(prior, pose)), peak, deviations


@compiled_step
def _deviations(curvature: Array) -> Array:
    """Return D, which takes a place to a step: Dᵀ curvature D = 1. It is Gram and Schmidt's."""
    deviations, images = np.zeros((5, 5)), np.zeros((5, 5))  # The latter are curvature D.
    for new in range(5):
        deviations[new, new], left = 1.0, curvature[new, new]
        for old in range(new):
            left -= images[new, old] ** 2
            for row in range(new):
                deviations[row, new] -= images[new, old] * deviations[row, old]
        scale = 1 / math.sqrt(max(left, _ROUNDING * curvature[new, new]))
        for row in range(new + 1):
            deviations[row, new] *= scale
            for later in range(new + 1, 5):
                images[later, new] += curvature[later, row] * deviations[row, new]
    return deviations


@compiled_step
def _step(deviations: Array, place: Array, length: float) -> Array:
    """Return the step that goes this share of the way to a place."""
    step = np.zeros(5)
    for row in range(5):
        for column in range(5):
            step[row] += length * deviations[row, column] * place[column]
    return step


@compiled_step
def _surprise(peak: Array, place: Array, length: float) -> float:
    """Return how far the Gaussian's logarithm has fallen, this share of the way to a place."""
    total = 0.0
    for axis in range(5):
        total += (length * place[axis] - peak[axis]) ** 2
    return total / 2
