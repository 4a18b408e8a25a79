"""Why a homolog does not fit: what was seen, and the likeliest reason."""

import attrs

from oe_framework.autocorrelation.conditions.magnification import MOST_MAGNIFICATION
from oe_framework.maths.symmetry import Symmetry
from oe_framework.validation.evidence import MomentsEvidence
from oe_framework.validation.pose_evidence import PoseEvidence
from oe_framework.validation.verdict import DENSE_CORE, MOST_LEFT_BY_MAP, Verdict, judge_moments

# The signal's radius over the homolog's, between which a right homolog lies. The signal fades a
# little inside a molecule's tips, and the CTF and centring errors carry it a little past them.
_LIKE_SIZES = 0.8, 1.35
_AT_THE_LIMIT = 0.95  # Of the largest magnification that is fitted.
_FAR_OFF_CENTRE = 0.2  # Of the homolog's radius.


@attrs.frozen(kw_only=True)
class Clues:
    """What the fit saw along the way. `seen_radius_angstrom` is None where neighbours hide it."""

    evidence: MomentsEvidence
    symmetry: Symmetry
    reach_angstrom: float
    seen_radius_angstrom: float | None
    magnification: float
    centring_error_angstrom: float


def explain(verdict: Verdict, clues: Clues, poses: PoseEvidence | None) -> str | None:
    """Say why, if the homolog could not be matched with the particles."""
    moments_fail = judge_moments(clues.evidence) is Verdict.DOES_NOT_FIT
    seen = [_what_was_seen(clues.evidence)] if moments_fail else []
    if verdict is Verdict.TOO_LITTLE_DATA and poses and poses.is_alignable and not poses.is_homolog:
        return (
            "Aligned to the homolog, the images do not show its finer detail. They may be too few "
            "or too faint for that, or it may be another molecule."
        )
    is_confirmed = poses is not None and poses.is_conclusive and poses.core <= DENSE_CORE
    if verdict is Verdict.TOO_LITTLE_DATA and is_confirmed:
        return (
            "The half sets agree on a faint bump. In so small a molecule of this symmetry, it "
            "cannot be told from the way that any molecule departs from its model. A finer "
            "--resolution may tell."
        )
    if verdict is Verdict.TOO_LITTLE_DATA and moments_fail:
        return (
            f"{seen[0]} Single images are too faint to align, so they cannot say why. Most picks "
            "may be empty or crowded, or it may be another molecule."
        )
    is_unconfirmed = poses is not None and not poses.is_conclusive
    if (
        verdict is Verdict.TOO_LITTLE_DATA
        and is_unconfirmed
        and judge_moments(clues.evidence).is_believed
    ):
        return (
            f"The homolog explains only {clues.evidence.homolog_fit.explained_share:.0%} of the "
            "particles' signal, and single images are too faint to confirm it. It may be another "
            "molecule."
        )
    if verdict is not Verdict.DOES_NOT_FIT:
        return None
    if poses is not None:
        correlation = max(poses.homolog_correlation, 0)
        seen.append(
            f"Aligned to it, the images lack its finer detail (correlation {correlation:.2f})."
        )
    return " ".join([*seen, _likeliest_cause(clues)])


def _what_was_seen(evidence: MomentsEvidence) -> str:
    fit = evidence.homolog_fit
    left = min(evidence.left / fit.signal, 1)
    alone = f"The homolog leaves {1 - fit.explained_share:.0%} of the particles' signal unexplained"
    if left > MOST_LEFT_BY_MAP:
        return f"{alone}, and the best compact change to it still leaves {left:.0%}."
    return f"{alone}, and only a map that is more new than old comes near them."


def _likeliest_cause(clues: Clues) -> str:
    seen, reach = clues.seen_radius_angstrom, clues.reach_angstrom
    if seen is not None and not _LIKE_SIZES[0] < seen / reach < _LIKE_SIZES[1]:
        return (
            f"They look about {2 * seen:.0f} Å across, and it is {2 * reach:.0f} Å: most likely "
            "it is another molecule or only a part of this one, or a pixel size is far off."
        )
    if abs(clues.magnification - 1) > _AT_THE_LIMIT * MOST_MAGNIFICATION:
        word = "larger" if clues.magnification > 1 else "smaller"
        return (
            f"They look {word} than it by more than can be fitted: most likely it is another "
            "molecule, or a pixel size is far off."
        )
    if clues.centring_error_angstrom > _FAR_OFF_CENTRE * reach:
        return (
            f"It matches them only if they are {clues.centring_error_angstrom:.0f} Å off-centre: "
            "most likely it is another molecule, or most picks are not on particles."
        )
    lacking = f", or they lack {clues.symmetry} symmetry" if clues.symmetry.order > 1 else ""
    return f"Their size is about right: most likely it is another molecule{lacking}."
