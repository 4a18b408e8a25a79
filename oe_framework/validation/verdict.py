"""The verdict: whether the particles support a difference from the homolog."""

import math
from enum import StrEnum

import attrs

from oe_framework.validation.compactness import Compactness
from oe_framework.validation.evidence import HeldOut, HomologFit, MomentsEvidence
from oe_framework.validation.pose_evidence import PoseEvidence

SIGNIFICANT = 5.0  # Standard errors.
# A missing subunit accounts for some 3% of the signal, and must itself be significant.
ENOUGH_SIGNAL = SIGNIFICANT / 0.15
# Shares of the signal. The right map leaves up to 0.2 of that of real raw picks, and an unrelated
# one over 0.4. A map that is more new than old could fit nearly anything, so it must fit very well.
MOST_LEFT_BY_MAP = 0.3
MOST_LEFT_BY_NEW_MAP = 0.01
MOSTLY_NEW = 0.55  # The difference's norm, over the homolog's.
LARGE_DIFFERENCE = 0.4  # Past this share of the homolog, second moments may have other solutions.
# What a difference must show. tests/benchmarks/calibration.py measures how far nulls get.
LEAST_EXPLAINED = 0.4  # Of what it leaves. A compact piece takes little from a spread misfit.
LEAST_HEIGHT = 0.25  # Of the protein's density.
LEAST_PROMINENCE = 6.0  # Its height over the scatter on the rest of the molecule.
# The same for poses, which also resolve how a real molecule departs from its atomic model all over.
# On β-galactosidase and apoferritin that reaches a height of 0.36, a prominence of 8, and 7% of the
# signal. A difference must be well past one of those.
SURE_HEIGHT, SURE_SIGNAL = 0.45, 0.15
LEAST_POSED_HEIGHT, LEAST_POSED_PROMINENCE = 0.15, 11.0
# With this much scatter, the half sets have rewritten the homolog rather than added to it.
REWRITTEN = 0.3
# Where single images cannot confirm a homolog, it must explain this share of the moments' signal.
# Nine in ten of those that lack a domain do, and a wrong one on real picks explains a third.
LEAST_EXPLAINED_UNCONFIRMED = 0.5
DENSE_CORE = 0.5  # Of the protein's density. Neighbours leave a hollow there, if anything.
# Resolution cells in an asymmetric unit. With fewer, a lump's copies crowd the molecule: they pass
# for a change of its size or scale, and about half of those at the detection limit are missed. And
# the rest is too small to measure the scatter on, so a low lump looks like a bump of the shell.
_FEWEST_CELLS = 40
SURELY_ONE_SIDED = 1.0  # In log-likelihood, for each image.


class Verdict(StrEnum):
    """The four things that a run can conclude. The values are those in run.json."""

    SUPPORTED = "supported-difference"
    NO_DIFFERENCE = "no-detectable-difference"
    TOO_LITTLE_DATA = "too-little-data"
    DOES_NOT_FIT = "does-not-fit"

    @property
    def is_believed(self) -> bool:
        """Whether the map and the fitted conditions describe the particles."""
        return self in (Verdict.SUPPORTED, Verdict.NO_DIFFERENCE)

    @property
    def headline(self) -> str:
        return _WORDS[self][0]

    @property
    def advice(self) -> str:
        return _WORDS[self][1]


_WORDS = {
    Verdict.SUPPORTED: (
        "The particles support a difference from the homolog.",
        "Look at difference.mrc where confidence.mrc is beyond ±4, and confirm it by refinement.",
    ),
    Verdict.NO_DIFFERENCE: (
        "No difference from the homolog can be detected.",
        "Treat the map as the homolog: what differs is within the noise, or is spread over "
        "the whole molecule.",
    ),
    Verdict.TOO_LITTLE_DATA: (
        "There is too little data to tell.",
        "The map is the homolog, and says nothing of your molecule. Use more or better particles.",
    ),
    Verdict.DOES_NOT_FIT: (
        "The homolog or the symmetry does not fit these particles.",
        "Do not use the map. Check the homolog, --symmetry, the pixel size and the picks.",
    ),
}


@attrs.frozen(kw_only=True)
class Trust:
    """How far a result can be trusted.

    Attributes:
        difference_resolution_angstrom: where the FSC of the half sets' differences falls through
            0.143, or None if no difference is supported.
        relative_difference: the norm of the difference over that of the homolog.
        moments: what the verdict of the second moments rests on.
        poses: what single images showed, if poses were refined.
        cause: what was seen and the likeliest reason, if the homolog could not be matched.
    """

    verdict: Verdict
    homolog_fit: HomologFit
    held_out: HeldOut
    difference_resolution_angstrom: float | None
    relative_difference: float
    moments: MomentsEvidence | None = None
    poses: PoseEvidence | None = None
    cause: str | None = None

    @property
    def held_out_improvement(self) -> float:
        """The share of the homolog's held-out misfit, above noise, that the map removes."""
        floor = SIGNIFICANT * self.homolog_fit.standard_error
        return self.held_out.gain / max(
            self.held_out.homolog_chi2 - self.held_out.noise_chi2, floor
        )

    def sentences(self) -> list[str]:
        """Say it in plain words, the verdict first."""
        if self.cause is not None:
            return [self.verdict.headline, self.cause, self.verdict.advice]
        change, test = self.held_out_improvement, self.held_out
        word = "better" if change >= 0 else "worse"
        resolution = self.difference_resolution_angstrom
        return [
            self.verdict.headline,
            f"The map predicts held-out particles {abs(change):.0%} {word} "
            f"than the homolog does (χ² {test.map_chi2:,.0f} against {test.homolog_chi2:,.0f}, "
            f"where noise alone gives {test.noise_chi2:,.0f}).",
            f"The two half sets' differences agree to {resolution:.1f} Å."
            if resolution
            else "The half sets show no difference to give a resolution for.",
            self.verdict.advice,
        ]


def judge_moments(evidence: MomentsEvidence) -> Verdict:
    """Decide from the second moments. The first rule that applies does."""
    fit, compactness = evidence.homolog_fit, evidence.compactness
    doubt = SIGNIFICANT * fit.standard_error
    if fit.signal < doubt:
        return Verdict.TOO_LITTLE_DATA
    share = MOST_LEFT_BY_NEW_MAP if evidence.relative_difference > MOSTLY_NEW else MOST_LEFT_BY_MAP
    if evidence.left > max(share * fit.signal, doubt):
        return Verdict.DOES_NOT_FIT
    if (
        evidence.held_out.z_score > SIGNIFICANT
        and evidence.explained > LEAST_EXPLAINED * evidence.left
        and stands_out(compactness)
    ):
        return Verdict.SUPPORTED
    if fit.signal < ENOUGH_SIGNAL * fit.standard_error:
        return Verdict.TOO_LITTLE_DATA
    return Verdict.NO_DIFFERENCE


def judge_poses(
    evidence: PoseEvidence, from_moments: Verdict, explained_share: float, *, cramped: bool = False
) -> Verdict:
    """Decide from single images. Where those cannot tell, the moments' verdict may stand.

    `explained_share` is how much of the moments' signal the homolog alone explains.
    """
    height, scatter = evidence.compactness.height, evidence.compactness.scatter
    if evidence.is_conclusive:
        is_sharp = height > max(LEAST_POSED_HEIGHT, LEAST_POSED_PROMINENCE * scatter)
        is_large = height > SURE_HEIGHT or evidence.added_signal > SURE_SIGNAL
        is_shared = evidence.held_out.z_score > SIGNIFICANT
        if is_shared and (is_large or (is_sharp and not cramped)):
            return Verdict.SUPPORTED
        if is_shared and cramped and height > LEAST_POSED_HEIGHT:
            return Verdict.TOO_LITTLE_DATA
        return Verdict.TOO_LITTLE_DATA if evidence.core > DENSE_CORE else Verdict.NO_DIFFERENCE
    moments_fail = from_moments is Verdict.DOES_NOT_FIT
    is_bent = evidence.added_signal > SURE_SIGNAL
    is_other = evidence.is_alignable and (evidence.is_something or is_bent or moments_fail)
    if (evidence.is_absent and is_other) or (not evidence.is_homolog and scatter > REWRITTEN):
        return Verdict.DOES_NOT_FIT
    # Picks too rough to align can leave as much unexplained as a wrong homolog does. And if
    # images that can be aligned do not show the homolog, the moments may have bent a stranger.
    is_doubtful = moments_fail or explained_share < LEAST_EXPLAINED_UNCONFIRMED
    return Verdict.TOO_LITTLE_DATA if is_doubtful or evidence.is_alignable else from_moments


def is_cramped(shells: float, order: int) -> bool:
    """Whether a molecule with this many resolutions in its radius has too few for its symmetry."""
    return 4 / 3 * math.pi * shells**3 / order < _FEWEST_CELLS


def stands_out(compactness: Compactness) -> bool:
    return compactness.height > max(LEAST_HEIGHT, LEAST_PROMINENCE * compactness.scatter)
