"""What a stage returns, and how a run passes it on to the user."""

from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

import attrs

T = TypeVar("T", covariant=True)
V = TypeVar("V")


@attrs.frozen(eq=False)
class Outcome(Generic[T]):
    """A stage's value, what it found as lines by their labels, and what it warns of."""

    value: T
    findings: Mapping[str, str] = attrs.Factory(dict)
    warnings: Sequence[str] = ()
