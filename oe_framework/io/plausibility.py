"""Metadata that cannot be right, or that are not of single particles."""

from collections.abc import Callable

import numpy as np

from oe_framework.data.halves import numbered
from oe_framework.io.labels import CTF_LABELS, DOSE, FRAME, GROUP_LABELS, HELICAL_LABELS, STAGE_TILT
from oe_framework.io.listing import Listing
from oe_framework.io.repeats import first_alike
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError

_RANGES = {
    "rlnVoltage": (10, 3000),
    "rlnAmplitudeContrast": (0, 1),
    "rlnImagePixelSize": (0.05, 1000),
    "rlnDefocusU": (-1e6, 1e6),
    "rlnDefocusV": (-1e6, 1e6),
    "rlnSphericalAberration": (-100, 100),
    "rlnCtfScalefactor": (-1e3, 1e3),
    "rlnCtfBfactor": (-1e3, 1e6),
    **{f"rlnOrigin{axis}": (-1e5, 1e5) for axis in ("X", "Y", "XAngst", "YAngst")},
    "rlnMagnification": (1, 1e8),
    "rlnDetectorPixelSize": (1e-3, 1e4),
}
_LEAST_DEFOCUS_ANGSTROM = 20  # No fit is this near to focus, and no defocus in µm is this large.
_LEAST_USUAL_DEFOCUS_ANGSTROM = 3000  # Without a phase plate, a protein is then hard to see.
_LEAST_PLATE_DEGREES = 10  # Fits of images with no plate give less than this.
_LEAST_TILTS = 3
_COSINE_OF_A_WIDE_TILT = 0.9  # 26°. Any series goes further.
_LEAST_DOSE_RANGE = 5  # Electrons per Å². Sums of whole movies all start at about 0.
_MOST_STAGE_TILTS = 8  # Single particles are collected at a few angles at most.
_LEAST_SWEEP_DEGREES = 20  # To either side. Angles that were fitted to flat grids scatter less.
_LEAST_DOSE_CORRELATION = 0.8  # Weights that were fitted to micrographs are in no such order.


def check_ranges(columns: dict[str, Array], where: Callable[[int], str], *, with_ctf: bool) -> None:
    """Refuse values that no microscope gives. A CTF that is not used may be any filler."""
    for label, (low, high) in _RANGES.items():
        if label not in columns or (label in CTF_LABELS and not with_ctf):
            continue
        values = columns[label]
        otherwise = ", or give --no-ctf if the images have no CTF" * (label in CTF_LABELS)
        for bad in np.flatnonzero(~((values >= low) & (values <= high)))[:1]:
            raise InputError(
                f"{where(bad)}: {label} is {values[bad]:g}. Make it {low:g} to {high:g}{otherwise}"
            )


def check_single_particles(listing: Listing) -> None:
    """Refuse rows that overlap or repeat a molecule by design. They would pass for evidence."""
    columns = listing.columns
    if any(np.any(columns.get(label, 0) > 0) for label in HELICAL_LABELS):
        raise InputError(
            f"{listing.path}: it lists segments of helical filaments, which run out of the box and "
            "overlap, and the method does not model that. If they are separate particles that "
            "were picked along filaments, remove the helical columns"
        )
    if len(_values(columns, FRAME)) > 1:
        raise InputError(
            f"{listing.path}: it has {FRAME}, so its rows are the frames of movies, and each "
            "particle is there many times. Give the summed or polished particles"
        )
    if _is_tilt_series(columns):
        raise InputError(
            f"{listing.path}: its rows are the tilts of a tilt series, and tomography data are not "
            "supported. Keep only each particle's first tilt, or give single-particle images"
        )


def ctf_warnings(listing: Listing) -> list[str]:
    """Refuse a CTF that cannot be the images', and return doubts about one that is unusual."""
    columns, path = listing.columns, listing.path
    if not np.any(columns.get("rlnCtfScalefactor", 1)):
        raise InputError(
            f"{path}: rlnCtfScalefactor is 0 on every row, so the CTF is zero. Remove that "
            "column, or give --no-ctf if the images have no CTF"
        )
    has_plate = np.median(np.abs(columns.get("rlnPhaseShift", 0))) > _LEAST_PLATE_DEGREES
    if has_plate or np.all(columns.get("rlnAmplitudeContrast", 0) == 1):
        _check_unit(listing)
        return []  # Such images have contrast in focus, and on either side of it.
    defocus = (columns["rlnDefocusU"] + columns.get("rlnDefocusV", columns["rlnDefocusU"])) / 2
    if not defocus.any():
        raise InputError(
            f"{path}: the defocus is 0 on every row, so it gives no CTF. Add the fitted values, "
            "or give --no-ctf if the images have no CTF"
        )
    _check_unit(listing)
    typical = np.median(defocus)
    if typical < 0:
        raise InputError(
            f"{path}: the defocus is negative ({typical:g} Å is typical), which means overfocus. "
            "Underfocus is positive here, as in RELION, so change its sign"
        )
    if 0 < typical < _LEAST_USUAL_DEFOCUS_ANGSTROM:
        return [f"{path}: a defocus of {typical:g} Å is very small. Check that it is not in nm"]
    if odd := np.flatnonzero(defocus < _LEAST_DEFOCUS_ANGSTROM).tolist():
        return [
            f"{listing.place(odd[0])}: the defocus is {defocus[odd[0]]:g} Å. {len(odd):,} rows "
            "have a defocus that is negative or next to zero, as from a failed fit or another unit"
        ]
    return []


def _check_unit(listing: Listing) -> None:
    for label in ("rlnDefocusU", "rlnDefocusV"):
        sizes = np.abs(listing.columns.get(label, np.zeros(1)))
        if sizes.any() and (typical := np.median(sizes[sizes > 0])) < _LEAST_DEFOCUS_ANGSTROM:
            raise InputError(
                f"{listing.path}: a typical {label} is {typical:g}, which looks like a defocus "
                "in µm. Give it in Å: 1 µm is 10,000"
            )


def _is_tilt_series(columns: dict[str, Array]) -> bool:
    """Its doses or angles tell; or each particle is a group that has the same tilts as the others.

    A tilt shows as a micrograph, an angle, or a weight for its dose and angle.
    """
    doses = _values(columns, DOSE)
    if len(doses) >= _LEAST_TILTS and np.ptp(doses) > _LEAST_DOSE_RANGE:
        return True
    tilts = _values(columns, STAGE_TILT)
    if len(tilts) > _MOST_STAGE_TILTS and min(-tilts[0], tilts[-1]) > _LEAST_SWEEP_DEGREES:
        return True
    weights = [columns[k] for k in ("rlnCtfBfactor", "rlnCtfScalefactor") if k in columns]
    if len(weights) == 2 and _are_tilt_weights(*weights):
        return True
    groupings = [numbered(columns[label]) for label in GROUP_LABELS if label in columns]
    groupings = [each for each in groupings if np.median(np.bincount(each)) >= _LEAST_TILTS]
    if not groupings:
        return False
    # Each with how often a particle may have one value: opposite tilts have the same cosine.
    marks = [(weights, 2 if _are_cosines(weights[-1]) else 1)] if weights else []
    marks += [
        ([numbered(columns[k])], 1) for k in ("rlnMicrographName", STAGE_TILT) if k in columns
    ]
    return any(_recurs(groups, *mark) for groups in groupings for mark in marks)


def _recurs(groups: Array, mark: list[Array], most: int) -> bool:
    """Say whether no group has a value more than `most` times, and other groups have it too."""
    counts = np.bincount(first_alike(groups, *mark))
    return bool(counts.max() <= most and _distinct(*mark) <= np.count_nonzero(counts) / 2)


def _values(columns: dict[str, Array], label: str) -> Array:
    """Return a column's distinct values, to the nearest whole number."""
    values = np.unique(np.rint(columns.get(label, [])))
    return values[np.isfinite(values)]


def _are_cosines(scales: Array) -> bool:
    return bool(np.isclose(scales.max(), 1, atol=0.02) and scales.min() < _COSINE_OF_A_WIDE_TILT)


def _are_tilt_weights(b_factors: Array, scales: Array) -> bool:
    """Few values recur, and the scale falls from 1, as a cosine, while the dose's B grows."""
    if not _are_cosines(scales):
        return False
    if not b_factors.any() or b_factors.max() > 0 or np.ptp(b_factors) == 0:
        return False
    recur = _LEAST_TILTS <= _distinct(b_factors, scales) <= len(scales) / 2
    return recur and bool(np.corrcoef(b_factors, scales)[0, 1] > _LEAST_DOSE_CORRELATION)


def _distinct(*keys: Array) -> int:
    return len(np.unique(first_alike(*keys)))
