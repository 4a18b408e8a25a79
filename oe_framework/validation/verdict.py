"""The verdict: whether the particles support a difference from the homolog."""

from enum import StrEnum

import attrs

from oe_framework.validation.evidence import HeldOut, HomologFit

SIGNIFICANT = 5.0  # Standard errors.
# A missing subunit accounts for some 3% of the signal, and must itself be significant.
ENOUGH_SIGNAL = SIGNIFICANT / 0.15
# Shares of the signal. Real particles leave about 0.1 unexplained even by the right map.
MOST_LEFT_BY_MAP = 0.2
MOST_LEFT_BY_NEW_MAP = 0.01
MOST_LEFT_BY_HOMOLOG = 0.4
MOSTLY_NEW = 0.55
LARGE_DIFFERENCE = 0.4  # Past this share of the homolog, second moments may have other solutions.


class Verdict(StrEnum):
    """The four things that a run can conclude. The values are those in run.json."""

    SUPPORTED = "supported-difference"
    NO_DIFFERENCE = "no-detectable-difference"
    TOO_LITTLE_DATA = "too-little-data"
    DOES_NOT_FIT = "does-not-fit"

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
        "Treat the map as the homolog: what differs is within the noise and the model's own "
        "faults.",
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
    """

    verdict: Verdict
    homolog_fit: HomologFit
    held_out: HeldOut
    difference_resolution_angstrom: float | None
    relative_difference: float

    @property
    def held_out_improvement(self) -> float:
        """The share of the homolog's held-out misfit, above noise, that the map removes."""
        floor = SIGNIFICANT * self.homolog_fit.standard_error
        return self.held_out.gain / max(
            self.held_out.homolog_chi2 - self.held_out.noise_chi2, floor
        )

    def sentences(self) -> list[str]:
        """Say it in plain words, the verdict first."""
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


def is_doubtful(fit: HomologFit) -> bool:
    """Say whether a homolog explains so little that it may be unrelated."""
    return fit.unexplained > max(
        MOST_LEFT_BY_HOMOLOG * fit.signal, SIGNIFICANT * fit.standard_error
    )


def judge(
    fit: HomologFit, test: HeldOut, relative_difference: float, *, constrained: bool
) -> Verdict:
    """Decide. An estimator that is not `constrained` can match any C_l, which proves nothing."""
    doubt = SIGNIFICANT * fit.standard_error
    if fit.signal < doubt:
        return Verdict.TOO_LITTLE_DATA
    # What the difference would explain at its best size.
    explained = 2 * fit.noise * max(test.z_score, 0) ** 2
    left = fit.unexplained - max(explained, test.gain)
    # A map that is more new than old could fit nearly anything, so it must fit very well.
    share = MOST_LEFT_BY_NEW_MAP if relative_difference > MOSTLY_NEW else MOST_LEFT_BY_MAP
    if constrained and left > max(share * fit.signal, doubt):
        return Verdict.DOES_NOT_FIT
    # A difference that explains less than it leaves may be no more than the model's own faults.
    if test.z_score > SIGNIFICANT and explained > (left - 2 * fit.standard_error) * (
        1 if constrained else 0.5
    ):
        return Verdict.SUPPORTED
    if fit.signal < ENOUGH_SIGNAL * fit.standard_error:
        return Verdict.TOO_LITTLE_DATA
    return Verdict.NO_DIFFERENCE
