"""A few runs of tests/benchmarks/calibration.py, which has the rates."""

import pytest
from benchmarks.calibration import experiment

from oe_framework import Verdict


@pytest.mark.parametrize("seed", [3, 5, 7])
def test_a_null_raises_no_alarm(seed):
    row = experiment("null", seed)
    assert row["default"] == row["moments"] == Verdict.NO_DIFFERENCE


def test_a_difference_is_found():
    assert experiment("difference", 6)["default"] == Verdict.SUPPORTED


def test_a_stranger_is_not_believed():
    assert not Verdict(experiment("stranger", 6)["default"]).is_believed


def test_a_chance_likeness_in_a_large_group_does_not_confirm_a_stranger():
    row = experiment("stranger", 1139)
    poses = row["trust"]["poses"]
    assert poses["homolog_z"] > 5 and poses["homolog_correlation"] > 0.2
    assert not poses["is_homolog"] and not Verdict(row["default"]).is_believed
