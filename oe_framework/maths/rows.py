"""Tables that are kept as one array for each column."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from oe_framework.maths.arrays import Array


class Rows:
    """For an attrs class whose fields are arrays or other `Rows`, all of one length."""

    __slots__ = ()

    def __len__(self) -> int:
        return len(_columns(self)[0])

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(column[rows] for column in _columns(self)))

    def replaced(self, rows: Array, others: Self) -> Self:
        """Return a copy that has the `others` at these indices."""
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(rows))
        return self.joined([self, others])[order]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*map(_columns, parts), strict=True)
        return cls(
            *(c[0].joined(c) if isinstance(c[0], Rows) else np.concatenate(c) for c in columns)
        )


def _columns(table: Any) -> tuple[Any, ...]:
    return tuple(getattr(table, field.name) for field in table.__attrs_attrs__)
