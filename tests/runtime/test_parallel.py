"""Work is shared among the threads, and their number changes no result."""

import threading

import numpy as np
import pytest

from oe_framework.maths.products import product
from oe_framework.runtime import parallel
from oe_framework.runtime.parallel import running, shared_map, thread_count, threaded_map


@pytest.fixture
def _small_tasks(monkeypatch):
    monkeypatch.setattr(parallel, "_LEAST_WORK", 100)


@pytest.mark.usefixtures("_small_tasks")
@pytest.mark.parametrize(
    "shapes",
    [
        ((90, 40), (40, 7)),
        ((7, 40), (40, 90)),
        ((3, 20, 9), (3, 9, 11)),
        ((20, 9), (21, 9, 11)),
        ((21, 20, 9), (9, 11)),
    ],
)
def test_a_product_is_the_same_on_any_number_of_threads(shapes, rng):
    left, right = (rng.standard_normal(shape, np.float32) for shape in shapes)
    with running(threads=1):
        alone = product(left, right)
    with running(threads=16):
        np.testing.assert_array_equal(product(left, right), alone)
    np.testing.assert_allclose(alone, left @ right, atol=1e-4)


@pytest.mark.usefixtures("_small_tasks")
def test_two_half_sets_keep_sixteen_threads_busy():
    everyone = threading.Barrier(16, timeout=30)  # It breaks unless all are at work at once.

    def piece(number):
        everyone.wait()
        return number, thread_count()

    with running(threads=16):
        halves = list(threaded_map(lambda _: shared_map(piece, range(8), 1e6), (0, 1)))
    assert halves == [[(number, 1) for number in range(8)]] * 2


def test_small_work_stays_on_its_thread():
    with running(threads=16):
        used = shared_map(lambda _: threading.get_ident(), range(8), 1e3)
    assert set(used) == {threading.get_ident()}
