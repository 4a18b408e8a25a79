"""Is the homolog there? Each kind of data says yes, says no, or says what is in its way."""

import attrs

from oe_framework.analysis.evidence import HomologFit, MomentsEvidence, PoseEvidence
from oe_framework.autocorrelation.conditions.magnification import MOST_MAGNIFICATION

# Shares of the moments' signal that a homolog and a compact difference leave. On real picks, right
# homologs leave 0.1 to 0.35 and others 0.2 to 1, so only the two ends tell anything.
_LEFT_IF_OTHER = 0.4
# A missing subunit accounts for this share. A larger misfit could hide one, or pass for one.
_SUBUNIT = 0.15
# A map that is more new than old, in norm or in signal, could fit nearly anything. So it must be
# shown to fit very well.
_MOSTLY_NEW, _LEAST_EXPLAINED, _LEFT_BY_NEW_MAP = 0.55, 0.5, 0.02
# A fit can hide a wrong size in these. Real pickers err by up to 0.13 of the radius.
_FAR_OFF_CENTRE, _FAR_OFF_SCALE = 0.17, 0.95 * MOST_MAGNIFICATION
# Twice what noise reaches at its best pose. Fainter picks may be mostly junk, which nothing fits.
_STRONG_PICKS = 50.0
ONE_SIDED_VIEWS = 0.7  # Of all directions. Views within 40° of one axis cover less.
_ROUND = 0.75  # Of the signal. The rest is all that tells its views apart.
# The signal's radius over the homolog's, between which a right homolog lies. The signal fades a
# little inside a molecule's tips, and the CTF and centring errors carry it a little past them.
_LIKE_SIZES = 0.8, 1.35


@attrs.frozen(kw_only=True)
class Picks:
    """What the picks are like, whatever they hold.

    Attributes:
        snr: a typical one's signal-to-noise ratio, in power and as a whole.
        seen_radius_angstrom: how far their signal reaches, or None where neighbours hide that.
    """

    snr: float
    seen_radius_angstrom: float | None
    box_radius_angstrom: float


@attrs.frozen
class Presence:
    """`is_there` is None where the data cannot tell. `reason` is what they show, in words."""

    is_there: bool | None
    reason: str
    is_proof: bool = False


def in_images(poses: PoseEvidence, picks: Picks, radius_angstrom: float) -> Presence:
    """Single images prove a homolog by detail that was not used to align them."""
    figure = f"{poses.homolog_z:.0f} σ, correlation {max(poses.homolog_correlation, 0):.2f}"
    if poses.is_homolog:
        return Presence(True, f"The images show the homolog's finer detail ({figure}).", True)
    if poses.is_absent:
        return Presence(
            False,
            f"Aligned to the homolog, the images lack its finer detail ({figure}), and they are "
            "strong enough to have shown it.",
        )
    if radius_angstrom > picks.box_radius_angstrom:
        obstacle = "the box is too small for it"
    elif poses.is_alignable and not poses.has_detail:
        obstacle = (
            "they show an outline and no finer detail, as in stain or after a low-pass filter"
        )
    elif poses.roundness > _ROUND:
        obstacle = "it is so round that its views can hardly be told apart"
    elif poses.coverage < ONE_SIDED_VIEWS and poses.is_alignable:
        obstacle = "nearly all the views are from one direction"
    elif poses.is_something:
        obstacle = "they add up to a shape that is unlike it, but it may have misled their poses"
    else:
        obstacle = "the particles are too few or too faint"
    return Presence(None, f"Single images cannot confirm the homolog: {obstacle}.")


def in_moments(
    moments: MomentsEvidence, snr: float, *, is_dense: bool = False, most_left: float = _SUBUNIT
) -> Presence:
    """Second moments can rule a homolog out, and can find it likely. They cannot prove it."""
    fit, doubt = moments.homolog_fit, moments.homolog_fit.doubt
    if not fit.has_signal:
        return Presence(None, "The particles are too few or too faint to show any signal.")
    left = f"The homolog leaves {1 - fit.explained_share:.0%} of the particles' signal unexplained"
    if moments.left > max(_LEFT_IF_OTHER * fit.signal, doubt) and snr > _STRONG_PICKS:
        return Presence(False, f"{left}, and no compact change to it helps much.")
    is_new = moments.relative_difference > _MOSTLY_NEW or fit.explained_share < _LEAST_EXPLAINED
    # Among close neighbours, a fit turns any misfit into density.
    is_like = moments.left < max(0 if is_dense else most_left * fit.signal, doubt)
    is_exact = moments.left + fit.standard_error < _LEFT_BY_NEW_MAP * fit.signal
    if not (is_exact if is_new else is_like):
        return Presence(
            None, f"{left}. The picks may be rough or crowded, or it may be another molecule."
        )
    if odd := _odd_condition(moments):
        return Presence(None, f"The homolog fits only if {odd}. It may be another molecule.")
    return Presence(True, "The second moments are like the homolog's.")


def why_blind(fit: HomologFit) -> str | None:
    """Say why the moments could hide even a missing subunit, if they could."""
    if _SUBUNIT * fit.signal >= fit.doubt:
        return None
    return "The particles are too few or too faint to show even a missing subunit."


def likeliest_cause(moments: MomentsEvidence, picks: Picks, radius_angstrom: float) -> str:
    """Say why a homolog of this radius is not there."""
    seen = picks.seen_radius_angstrom
    if seen is not None and not _LIKE_SIZES[0] < seen / radius_angstrom < _LIKE_SIZES[1]:
        return (
            f"They look about {2 * seen:.0f} Å across, and it is {2 * radius_angstrom:.0f} Å: most "
            "likely it is another molecule or only a part of this one, or a pixel size is far off."
        )
    if odd := _odd_condition(moments):
        return f"It comes near them only if {odd}: most likely it is another molecule."
    return "Their size is about right: most likely it is another molecule, or another symmetry."


def _odd_condition(moments: MomentsEvidence) -> str | None:
    if abs(moments.magnification - 1) > _FAR_OFF_SCALE:
        return f"a pixel size is {MOST_MAGNIFICATION:.0%} off, or more"
    if moments.off_centre > _FAR_OFF_CENTRE:
        return f"the picks are off-centre by {moments.off_centre:.0%} of its radius"
    return None
