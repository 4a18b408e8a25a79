import numpy as np
import pytest
from helpers import gap
from hypothesis import given, settings

from oe_framework.maths.harmonics import Harmonics, SphereGrid
from oe_framework.maths.symmetry import Symmetry
from oe_framework.maths.translation import translated
from oe_framework.testing.strategies import generators

FREQUENCIES = np.linspace(0.002, 0.1, 40)


@settings(max_examples=4)
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 3e-5)])
@pytest.mark.parametrize("group", ["C1", "C3"])
@given(generators())
def test_a_long_move_is_the_shift_theorem_at_every_point(group, dtype, error, rng):
    harmonics = Harmonics(Symmetry(group), 50)
    values = rng.standard_normal((*harmonics.filled.shape, 40)) * harmonics.filled[..., None]
    values[12:] = 0  # So that the moved map still fits in the degrees.
    axes = harmonics.symmetry.free_axes
    shift = rng.uniform(-15, 15, len(axes)) @ axes

    grid, parities = SphereGrid.build(harmonics, 100), (-1) ** np.arange(51)[:, None, None]
    phases = 2 * np.pi * (grid.directions() @ shift)[..., None] * FREQUENCIES
    ahead, opposite = grid.synthesise(values), grid.synthesise(values * parities)
    moved = translated(values.astype(dtype), harmonics, FREQUENCIES, shift)

    assert moved.dtype == dtype
    assert gap(grid.synthesise(moved), ahead * np.cos(phases) + opposite * np.sin(phases)) < error
