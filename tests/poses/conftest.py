import numpy as np
import pytest

from oe_framework import Band
from oe_framework.poses.grid import Grid


@pytest.fixture(scope="session")
def grid():
    return Grid(Band(14, 77))


@pytest.fixture(scope="session")
def density(pair, grid):
    return grid.density(pair[0])


@pytest.fixture(scope="session")
def no_symmetry():
    return np.eye(3)[None]
