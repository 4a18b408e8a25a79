import attrs
import pytest

from oe_framework import Symmetry, Verdict
from oe_framework.validation.causes import Clues, explain
from oe_framework.validation.compactness import Compactness
from oe_framework.validation.evidence import HeldOut, HomologFit, MomentsEvidence
from oe_framework.validation.pose_evidence import PoseEvidence
from oe_framework.validation.verdict import judge_poses

SPREAD_MISFIT = PoseEvidence(  # About what real β-galactosidase gives against its own model.
    images=1300,
    rounds=11,
    strength=150,
    kept=1,
    homolog_z=90,
    homolog_correlation=0.94,
    is_homolog=True,
    is_absent=False,
    is_something=True,
    is_alignable=True,
    held_out=HeldOut(homolog_chi2=35_000, map_chi2=26_000, noise_chi2=24_000, z_score=68),
    added_signal=0.05,
    compactness=Compactness(height=0.24, scatter=0.04),
    one_sidedness=0,
    shell=0.13,
    core=0,
    share=None,
)
UNCONFIRMED = {"is_homolog": False}
FAINT = UNCONFIRMED | {"is_absent": True, "is_alignable": False}


@pytest.mark.parametrize(
    ("changes", "from_moments", "expected"),
    [
        ({}, Verdict.SUPPORTED, Verdict.NO_DIFFERENCE),
        (
            {"compactness": Compactness(height=1, scatter=0.15)},
            Verdict.DOES_NOT_FIT,
            Verdict.SUPPORTED,
        ),
        (
            {"compactness": Compactness(height=0.3, scatter=0.01)},
            Verdict.NO_DIFFERENCE,
            Verdict.SUPPORTED,
        ),
        ({"core": 1}, Verdict.NO_DIFFERENCE, Verdict.TOO_LITTLE_DATA),
        (UNCONFIRMED, Verdict.SUPPORTED, Verdict.TOO_LITTLE_DATA),
        (UNCONFIRMED | {"is_absent": True}, Verdict.SUPPORTED, Verdict.DOES_NOT_FIT),
        (FAINT, Verdict.DOES_NOT_FIT, Verdict.TOO_LITTLE_DATA),
        (FAINT, Verdict.SUPPORTED, Verdict.SUPPORTED),
    ],
)
def test_poses_overrule_the_moments_only_where_they_can_tell(changes, from_moments, expected):
    assert judge_poses(attrs.evolve(SPREAD_MISFIT, **changes), from_moments, 0.8) is expected


def test_a_homolog_that_explains_little_is_believed_only_if_single_images_confirm_it():
    lacking = attrs.evolve(SPREAD_MISFIT, compactness=Compactness(height=1, scatter=0.05))
    assert judge_poses(lacking, Verdict.SUPPORTED, 0.15) is Verdict.SUPPORTED
    faint = attrs.evolve(lacking, **FAINT)
    assert judge_poses(faint, Verdict.SUPPORTED, 0.15) is Verdict.TOO_LITTLE_DATA


@pytest.mark.parametrize(
    ("height", "scatter", "if_roomy", "if_cramped"),
    [
        (0.1, 0.005, Verdict.NO_DIFFERENCE, Verdict.NO_DIFFERENCE),
        (0.2, 0.01, Verdict.SUPPORTED, Verdict.TOO_LITTLE_DATA),
        (0.3, 0.05, Verdict.NO_DIFFERENCE, Verdict.TOO_LITTLE_DATA),
        (0.6, 0.05, Verdict.SUPPORTED, Verdict.SUPPORTED),
    ],
)
def test_in_a_cramped_molecule_a_low_bump_proves_nothing(height, scatter, if_roomy, if_cramped):
    bump = attrs.evolve(SPREAD_MISFIT, compactness=Compactness(height=height, scatter=scatter))
    assert judge_poses(bump, Verdict.NO_DIFFERENCE, 0.8) is if_roomy
    assert judge_poses(bump, Verdict.NO_DIFFERENCE, 0.8, cramped=True) is if_cramped


def test_a_homolog_that_is_not_believed_is_told_how_little_it_explains():
    evidence = MomentsEvidence(
        homolog_fit=HomologFit(freedom=5000, signal=100_000, unexplained=85_000, noise=1),
        held_out=HeldOut(homolog_chi2=95_000, map_chi2=11_000, noise_chi2=10_000, z_score=200),
        compactness=Compactness(height=1, scatter=0.05),
        relative_difference=0.5,
    )
    sizes = {"reach_angstrom": 60, "seen_radius_angstrom": 60, "centring_error_angstrom": 0}
    clues = Clues(evidence=evidence, symmetry=Symmetry("C1"), magnification=1, **sizes)
    faint = attrs.evolve(SPREAD_MISFIT, **FAINT)
    assert "explains only 15% of" in explain(Verdict.TOO_LITTLE_DATA, clues, faint)
    assert explain(Verdict.SUPPORTED, clues, SPREAD_MISFIT) is None
    assert "faint bump" in explain(Verdict.TOO_LITTLE_DATA, clues, SPREAD_MISFIT)
