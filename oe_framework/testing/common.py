"""Checks for every kind of part."""

from typing import Any

import attrs
import numpy as np

from oe_framework.runtime.registry import Part, describe, name_of, registered, resolve


class NotApplicableError(Exception):
    """A check has nothing to say of this part. The message says why."""


def require(condition: Any, message: str) -> None:
    """Fail even under `python -O`, where `assert` does nothing."""
    if not condition:
        raise AssertionError(message)


def require_close(found: Any, expected: Any, tolerance: float, message: str) -> None:
    """Compare two arrays by the norm of their gap, relative to that of `expected`."""
    require(np.shape(found) == np.shape(expected), f"{message} (the shapes differ)")
    gap = np.linalg.norm(np.subtract(found, expected)) / (np.linalg.norm(expected) + 1e-300)
    require(gap <= tolerance, f"{message} (relative error {gap:.2g}, allowed {tolerance:g})")


def is_a_frozen_attrs_class(part: Part, _: Any) -> None:
    require(attrs.has(type(part)), "decorate the class with @attrs.frozen(kw_only=True)")
    try:
        part.probe = None  # type: ignore[attr-defined]
    except attrs.exceptions.FrozenInstanceError:
        return
    except AttributeError:
        pass
    raise AssertionError("the class must be frozen: use @attrs.frozen(kw_only=True)")


def has_a_summary(part: Part, _: Any) -> None:
    require(type(part).__doc__, "give the class a docstring: `oe list` shows its first line")


def can_be_rebuilt_from_its_name(part: Part, _: Any) -> None:
    if registered(part.kind).get(name_of(part)) is not type(part):
        raise NotApplicableError(f"{name_of(part)} is not registered")
    require(
        resolve(part.kind, describe(part)) == part,
        "settings must be numbers, booleans or plain words, so that run.json can replay them",
    )


CHECKS = [is_a_frozen_attrs_class, has_a_summary, can_be_rebuilt_from_its_name]
