"""Particle metadata from any file, in RELION's terms."""

from collections.abc import Callable
from pathlib import Path

import attrs
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError


@attrs.frozen(kw_only=True, eq=False)
class Listing:
    """One row for each particle: image `indices[i]`, from 0, of the stack `files[owners[i]]`.

    Attributes:
        columns: values by RELION label, with any optics group's on every row.
        numbers: each row's place in the file.
        where: names the file and the line of such a place, for an error message.
        is_relions: the file is in RELION's own terms, and its tables suit RELION as they are.
        warnings: what looked odd so far.
    """

    path: Path
    files: list[str]
    owners: Array
    indices: Array
    columns: dict[str, Array]
    numbers: Array
    where: Callable[[int], str]
    is_relions: bool = False
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Array | slice) -> "Listing":
        return attrs.evolve(
            self,
            owners=self.owners[rows],
            indices=self.indices[rows],
            columns={label: values[rows] for label, values in self.columns.items()},
            numbers=self.numbers[rows],
        )

    def place(self, row: int) -> str:
        """Name the file and the line of one of the present rows."""
        return self.where(self.numbers[row])

    def warning(self, *texts: str) -> "Listing":
        """Return the same rows with more warnings."""
        return attrs.evolve(self, warnings=self.warnings + texts)

    def having(self, label: str, values: tuple[int, ...], option: str) -> "Listing":
        """Keep the rows whose `label` is one of `values`, or all if there are none."""
        if not values:
            return self
        if label not in self.columns:
            raise InputError(f"{self.path}: it has no {label} or the like, so leave out {option}")
        present = np.unique(self.columns[label]).tolist()
        for missing in (value for value in values if value not in present):
            raise InputError(
                f"{self.path}: no row matches {option} {missing}. "
                f"Choose from {', '.join(f'{value:g}' for value in present)}"
            )
        return self[np.isin(self.columns[label], values)]
