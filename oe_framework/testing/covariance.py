"""Checks for a `CovarianceEstimator`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from oe_framework.covariance import CovarianceEstimator
from oe_framework.covariance.survey import survey
from oe_framework.maths.arrays import Array
from oe_framework.testing.common import NotApplicableError, require, require_close
from oe_framework.testing.example import Example


def _spiked(samples: int, strength: float) -> tuple[Array, Array, Array]:
    """Return a sample second moment, its coloured noise, and its signal of rank 2."""
    rng = np.random.default_rng(1)
    colour = np.eye(12) + 0.15 * rng.standard_normal((12, 12))
    modes = strength * rng.standard_normal((12, 2))
    vectors = colour @ rng.standard_normal((12, samples)) + modes @ rng.standard_normal(
        (2, samples)
    )
    return vectors @ vectors.T / samples, colour @ colour.T, modes @ modes.T


def finds_the_signal_in_many_samples(estimator: CovarianceEstimator, _: Any) -> None:
    second, noise, signal = _spiked(200_000, 0.5)
    found = estimator.denoise(second, noise, 200_000)
    require_close(found, signal, 0.03, "the estimate does not tend to the signal")
    require_close(found, found.T, 1e-9, "the estimate is not symmetric")


def finds_little_in_pure_noise(estimator: CovarianceEstimator, _: Any) -> None:
    second, noise, _ = _spiked(20_000, 0.0)
    size = np.linalg.norm(estimator.denoise(second, noise, 20_000)) / np.linalg.norm(noise)
    require(size < 0.05, f"pure noise gives a signal of {size:.2f} times the noise")


def does_not_depend_on_the_units(estimator: CovarianceEstimator, _: Any) -> None:
    second, noise, _ = _spiked(300, 0.5)
    scaled = estimator.denoise(1e4 * second, 1e4 * noise, 300)
    require_close(
        scaled,
        1e4 * estimator.denoise(second, noise, 300),
        1e-6,
        "scaling the images changes the estimate",
    )


def sums_add_up(estimator: CovarianceEstimator, data: Callable[[], Example]) -> None:
    particles = data().particles
    if particles is None:
        raise NotApplicableError("the example has no particles")
    settings = survey(particles, resolution_angstrom=20.0)
    first, second, both = (
        estimator.accumulate(particles[rows], settings)
        for rows in (slice(101), slice(101, 300), slice(300))
    )
    for ours, theirs in zip((first + second).halves, both.halves, strict=True):
        require(ours.count == theirs.count, "the parts count other images than the whole")
        require_close(
            ours.second, theirs.second, 1e-4, "the parts' sums do not add up to the whole's"
        )


CHECKS = [
    finds_the_signal_in_many_samples,
    finds_little_in_pure_noise,
    does_not_depend_on_the_units,
    sums_add_up,
]
