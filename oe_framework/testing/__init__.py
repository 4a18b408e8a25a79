"""Checks that any part should pass, for the authors of plugins.

    test_my_estimator = conformance_test(MyEstimator())

Hypothesis strategies are in `oe_framework.testing.strategies`.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from oe_framework.estimators.base import NoMatrixFormError
from oe_framework.runtime.registry import Part, describe
from oe_framework.testing import autocorrelation, basis, common, covariance, estimator
from oe_framework.testing.example import Example, example

__all__ = ["Example", "check", "conformance_test", "example"]

_SKIPS = NoMatrixFormError, common.NotApplicableError
_log = logging.getLogger(__name__)
_SUITES: dict[str, Sequence[Callable[..., None]]] = {
    "basis": basis.CHECKS,
    "covariance": covariance.CHECKS,
    "autocorrelation": autocorrelation.CHECKS,
    "estimator": estimator.CHECKS,
}


def check(part: Part, data: Callable[[], Example] = example) -> None:
    """Run every check for the part's kind, and raise one AssertionError that lists the failures.

    A check that does not apply to the part is skipped, with a warning in the log.
    An autocorrelation model for data other than cryo-EM images brings its own `data`.
    """
    failures = []
    for each in _checks(part):
        try:
            each(part, data)
        except _SKIPS as reason:
            _log.warning("%s: skipped, since %s", each.__name__, reason)
        except Exception as error:
            failures.append(f"{each.__name__}: {type(error).__name__}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{describe(part)} fails:", *failures]))


def conformance_test(part: Part, data: Callable[[], Example] = example) -> Callable[..., None]:
    """Return a pytest function with a case for each check. Its name must start with `test_`."""
    import pytest

    @pytest.mark.parametrize("each", _checks(part), ids=lambda each: each.__name__)
    def test(each: Any) -> None:
        try:
            each(part, data)
        except _SKIPS as reason:
            pytest.skip(str(reason))

    return test


def _checks(part: Part) -> list[Callable[..., None]]:
    if not isinstance(part, Part):
        raise TypeError(f"give an instance of a part, as in MyEstimator(); got {part!r}")
    return [*common.CHECKS, *_SUITES[part.kind]]
