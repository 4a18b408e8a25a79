"""One run of each kind in tests/benchmarks/calibration.py, which has the rates."""

import pytest
from calibration import KINDS, RIGHT, WRONG, run


@pytest.mark.parametrize("seed", [12, 19, 14, 69, 28, 11], ids=KINDS)
def test_the_answer_is_right(seed):
    row = run(seed)
    assert row["default"][1] == RIGHT, row
    assert row["moments"][1] != WRONG, row
