"""The four verdicts, and how far a result can be trusted."""

from enum import StrEnum

import attrs

from oe_framework.analysis.evidence import HomologFit, MomentsEvidence, PoseEvidence
from oe_framework.model.held_out import HeldOut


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
        "Treat the map as the homolog: what differs is within the noise and a model's usual error.",
    ),
    Verdict.TOO_LITTLE_DATA: (
        "There is too little data to tell.",
        "The map says nothing sure of your molecule. Use more or better particles.",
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
        rule: the name of the rule that gave the verdict.
        is_confirmed: whether single images have shown that the homolog is this molecule.
    """

    verdict: Verdict
    homolog_fit: HomologFit
    held_out: HeldOut
    difference_resolution_angstrom: float | None
    relative_difference: float
    moments: MomentsEvidence | None = None
    poses: PoseEvidence | None = None
    cause: str | None = None
    rule: str | None = None
    is_confirmed: bool = False

    @property
    def held_out_improvement(self) -> float:
        """The share of the homolog's held-out misfit, above noise, that the map removes."""
        return self.held_out.improvement(self.homolog_fit.doubt)

    def sentences(self) -> list[str]:
        """Say it in plain words, the verdict first."""
        if self.cause is not None:
            return [self.verdict.headline, self.cause, self.verdict.advice]
        if self.verdict is not Verdict.SUPPORTED:  # The map is the homolog, whatever a fit gained.
            return [self.verdict.headline, self.verdict.advice]
        change, test = self.held_out_improvement, self.held_out
        word = "better" if change >= 0 else "worse"
        return [
            self.verdict.headline,
            f"The map predicts held-out particles {abs(change):.0%} {word} "
            f"than the homolog does (χ² {test.map_chi2:,.0f} against {test.homolog_chi2:,.0f}, "
            f"where noise alone gives {test.noise_chi2:,.0f}).",
            self.verdict.advice,
        ]
