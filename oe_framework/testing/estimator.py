"""Checks for a `CoefficientEstimator`: on plain matrices if it takes them, and on whole maps."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from oe_framework.autocorrelation import Autocorrelation, Fitted
from oe_framework.basis import Coefficients
from oe_framework.estimators import CoefficientEstimator, Estimate
from oe_framework.maths.arrays import Array
from oe_framework.testing.common import require, require_close
from oe_framework.testing.example import Example, on_scale_of

Data = Callable[[], Example]

_SHAPES = (1, 1), (4, 4), (7, 3), (2, 5), (5, 1)
# Of the true difference. Least squares restores about 0.5, and anisotropic twicing about 1.
_LEAST_RESTORED, _MOST_RESTORED = 0.1, 2.0
# Of its norm. The noisiest of the built-in estimators, anisotropic twicing, gives about a half.
_MOST_INVENTED = 1.0


def _orthogonal(rng: np.random.Generator, size: int) -> Array:
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


def _problems() -> Iterator[tuple[Array, Array, np.random.Generator]]:
    """Yield a true A and a homolog near it, square, tall and wide."""
    for seed, shape in enumerate(_SHAPES):
        rng = np.random.default_rng(seed)
        truth = rng.standard_normal(shape) + 2 * np.eye(*shape)
        yield truth, truth + 0.1 * rng.standard_normal(shape), rng


def a_perfect_homolog_is_left_alone(estimator: CoefficientEstimator, _: Any) -> None:
    for truth, _, rng in _problems():
        found = estimator.estimate(truth @ _orthogonal(rng, truth.shape[1]), truth)
        require_close(
            found, truth, 1e-6, f"with B = A, of shape {truth.shape}, the estimate is not A"
        )


def the_choice_of_factor_does_not_matter(estimator: CoefficientEstimator, _: Any) -> None:
    for truth, homolog, rng in _problems():
        other = truth @ _orthogonal(rng, truth.shape[1])
        message = "F and F O have the same C, but give different estimates"
        require_close(
            estimator.estimate(other, homolog), estimator.estimate(truth, homolog), 1e-5, message
        )


def turning_the_homolog_turns_the_estimate(estimator: CoefficientEstimator, _: Any) -> None:
    for truth, homolog, rng in _problems():
        turn = _orthogonal(rng, truth.shape[1])
        turned, plain = (
            estimator.estimate(truth, homolog @ turn),
            estimator.estimate(truth, homolog),
        )
        require_close(turned, plain @ turn, 1e-5, "the estimate for B O is not that for B, times O")


def a_factor_of_low_rank_is_handled(estimator: CoefficientEstimator, _: Any) -> None:
    for truth, homolog, _ in _problems():
        for rank in (0, 1):  # Noise often leaves C with few positive eigenvalues.
            found = estimator.estimate(truth * (np.arange(truth.shape[1]) < rank), homolog)
            require(
                found.shape == homolog.shape and np.isfinite(found).all(),
                f"rank {rank} gives NaN or a wrong shape",
            )


def the_arguments_are_not_changed(estimator: CoefficientEstimator, _: Any) -> None:
    for truth, homolog, _ in _problems():
        copies = truth.copy(), homolog.copy()
        estimator.estimate(*copies)
        require(
            np.array_equal(copies, (truth, homolog)),
            "the factor or the homolog was changed in place",
        )


@cache
def _fitted(data: Data, *, is_perfect: bool = False) -> Autocorrelation:
    problem = data()
    known = problem.truth if is_perfect else problem.homolog
    return Fitted().fit(problem.covariance, known, problem.expansion)


def _found_and_wanted(estimate: Estimate, problem: Example) -> tuple[Coefficients, Coefficients]:
    missing = problem.truth.with_values(problem.truth.values - problem.homolog.values)
    missing = on_scale_of(missing, problem.homolog, estimate.autocorrelation.reference)
    return problem.expansion.project(estimate.difference), problem.expansion.project(missing)


def the_missing_piece_shows(estimator: CoefficientEstimator, data: Data) -> None:
    found, wanted = _found_and_wanted(estimator.run(_fitted(data)), data())
    require(found.norm() > 0.01 * wanted.norm(), "the estimate is the homolog")
    agreement = found.dot(wanted) / (found.norm() * wanted.norm())
    require(
        agreement > 0.3,
        f"on simulated particles, the difference agrees with the truth to {agreement:.2f}",
    )


def the_step_has_the_right_size(estimator: CoefficientEstimator, data: Data) -> None:
    found, wanted = _found_and_wanted(estimator.run(_fitted(data)), data())
    restored = found.dot(wanted) / wanted.dot(wanted)
    require(
        _LEAST_RESTORED < restored < _MOST_RESTORED,
        f"the missing piece comes back at {restored:.2g} times its strength",
    )


def the_true_map_gains_little(estimator: CoefficientEstimator, data: Data) -> None:
    found, piece = _found_and_wanted(estimator.run(_fitted(data, is_perfect=True)), data())
    require(
        found.norm() < _MOST_INVENTED * piece.norm(),
        f"with the truth as the homolog, it adds {found.norm() / piece.norm():.2g} times a domain",
    )


def each_half_set_gets_its_own_answer(estimator: CoefficientEstimator, data: Data) -> None:
    """The held-out score is honest only if neither half set's map has seen the other's noise."""
    estimate = estimator.run(_fitted(data))
    first, second = (half.values for half in estimate.half_differences)
    require(np.isfinite([first, second]).all(), "a half set gives NaN")
    require(not np.array_equal(first, second), "both half sets give the same map")


def a_second_run_gives_the_same(estimator: CoefficientEstimator, data: Data) -> None:
    problem = data()
    fresh = Fitted().fit(problem.covariance, problem.homolog, problem.expansion)
    first, again = (estimator.run(fresh).difference.values for _ in range(2))
    require_close(again, first, 1e-3, "it draws unseeded numbers, or changes what it is given")


CHECKS = [
    a_perfect_homolog_is_left_alone,
    the_choice_of_factor_does_not_matter,
    turning_the_homolog_turns_the_estimate,
    a_factor_of_low_rank_is_handled,
    the_arguments_are_not_changed,
    the_missing_piece_shows,
    the_step_has_the_right_size,
    the_true_map_gains_little,
    each_half_set_gets_its_own_answer,
    a_second_run_gives_the_same,
]
