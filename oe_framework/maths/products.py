"""Matrix products that use every thread, where they are large enough to repay it."""

import itertools
import math

import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.runtime.parallel import shared_map, useful_threads

SPARSE_COST = 20  # A sparse product takes this many times as long as a dense one of equal size.
_MOST_PIECES = 16


def product(left: Array, right: Array) -> Array:
    """Return left @ right, for two matrices, two equal stacks of them, or one of each."""
    stack = left.shape[:-2] or right.shape[:-2]
    shape = *stack, left.shape[-2], right.shape[-1]
    work = math.prod(shape) * left.shape[-1]
    # A matrix is cut the same way for any number of threads, since the cut can change a last digit.
    if (pieces := useful_threads(work, None if stack else _MOST_PIECES)) == 1:
        return left @ right
    out = np.empty(shape, np.result_type(left, right))

    def fill(part: slice) -> None:
        if stack:
            first, second = (each[part] if each.ndim > 2 else each for each in (left, right))
            np.matmul(first, second, out=out[part])
        elif shape[0] > shape[1]:
            np.matmul(left[part], right, out=out[part])
        else:
            np.matmul(left, right[:, part], out=out[:, part])

    ends = np.linspace(0, stack[0] if stack else max(shape), pieces + 1).astype(int)
    shared_map(fill, list(itertools.starmap(slice, itertools.pairwise(ends))), work)
    return out


def congruent(blocks: Array, matrix: Array) -> Array:
    """Return matrixᵀ · block · matrix for each of a stack of blocks."""
    count, size, _ = blocks.shape
    halfway = product(blocks.reshape(-1, size), matrix).reshape(count, size, -1)
    return product(matrix.T, halfway)
