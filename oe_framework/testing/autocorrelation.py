"""Checks for an `AutocorrelationModel`."""

from collections.abc import Callable

import numpy as np

from oe_framework.autocorrelation import Autocorrelation, AutocorrelationModel
from oe_framework.testing.common import require, require_close
from oe_framework.testing.example import Example, on_scale_of

Data = Callable[[], Example]


def _fit(model: AutocorrelationModel, data: Data, scale: float = 1.0) -> Autocorrelation:
    homolog = data().homolog
    return model.fit(
        data().covariance, homolog.with_values(scale * homolog.values), data().expansion
    )


def matrices_are_symmetric_and_in_the_basis(model: AutocorrelationModel, data: Data) -> None:
    found = _fit(model, data)
    for part in (found, found.half(0), found.half(1)):
        for degree, (rows, columns) in enumerate(data().expansion.shapes):
            matrix = part.matrices[degree]
            require(matrix.shape == (rows, rows), f"C_{degree} has shape {matrix.shape}")
            require_close(matrix.T, matrix, 1e-4, f"C_{degree} is not symmetric")
            require(part.factor(degree).shape == (rows, columns), f"F_{degree} has a wrong shape")


def matrices_are_those_of_the_truth(model: AutocorrelationModel, data: Data) -> None:
    found = model.fit(data().covariance, data().truth, data().expansion)
    expected = [a @ a.T for a in found.homolog]
    # C_0 would hide all the rest, so it is compared apart.
    for degrees, tolerance in ((slice(0, 1), 0.1), (slice(1, 9), 0.3)):
        ours, theirs = (
            np.concatenate([c.ravel() for c in m[degrees]]) for m in (found.matrices, expected)
        )
        require_close(ours, theirs, tolerance, "with the truth as the homolog, C is not B Bᵀ")


def the_scale_of_the_homolog_does_not_matter(model: AutocorrelationModel, data: Data) -> None:
    once, again = _fit(model, data).homolog, _fit(model, data, 300.0).homolog
    require(
        (once - again).norm() < 0.02 * once.norm(), "the reference follows the homolog's grey scale"
    )


def misfit_has_its_gradient(model: AutocorrelationModel, data: Data) -> None:
    found = _fit(model, data)
    start = found.homolog * 1.1
    gradient = found.misfit(start)[1]
    require(gradient.norm() > 0, "the gradient is zero")
    step = gradient * (2e-3 * start.norm() / gradient.norm())
    slope = (found.misfit(start + step)[0] - found.misfit(start - step)[0]) / 2
    require_close(gradient.dot(step), slope, 0.03, "the gradient is not the misfit's")


def the_truth_fits_better_than_the_homolog(model: AutocorrelationModel, data: Data) -> None:
    found = model.fit(data().covariance, data().truth, data().expansion)
    homolog = data().expansion.project(on_scale_of(data().homolog, data().truth, found.reference))
    require(
        found.misfit(found.homolog)[0] < found.misfit(homolog)[0], "the misfit prefers the homolog"
    )
    require(
        found.refit(homolog).matrices[0].shape == found.matrices[0].shape, "refit changes the basis"
    )


CHECKS = [
    matrices_are_symmetric_and_in_the_basis,
    matrices_are_those_of_the_truth,
    the_scale_of_the_homolog_does_not_matter,
    misfit_has_its_gradient,
    the_truth_fits_better_than_the_homolog,
]
