"""Optics that we do not model. They pass if they are small at the resolutions that we work at."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from oe_framework.data.ctf import Ctf
from oe_framework.io.labels import (
    ANISOMAG_LABELS,
    BEAM_TILT_LABELS,
    CORRECTED,
    FLIPPED,
    MATRIX_LABELS,
    SCALE_CORRECTION,
    SIGN,
    ZERNIKE_LABELS,
)
from oe_framework.io.listing import Listing
from oe_framework.io.star import numbers_of
from oe_framework.maths.arrays import TAU, Array
from oe_framework.runtime.errors import InputError

_HARMLESS_STRETCH = 0.01  # It moves the rim of a 200 Å particle by 1 Å.
_HARMLESS_RADIANS = 0.5  # It costs an eighth of the signal, and only at the finest detail.
_REFUSED = 5  # Times what is harmless. Real fits reach a stretch of 3%, which only draws a warning.
_FINEST_ANGSTROM = 10.0  # No run goes further unless it is asked to.
_DIRECTIONS = np.linspace(0, TAU, 24, endpoint=False)


def check_contrast(listing: Listing, *, has_ctf: bool, is_flipped: bool) -> None:
    """Refuse images whose contrast is not the one that their CTF gives."""
    columns, path = listing.columns, listing.path
    if has_ctf and np.any(columns.get(CORRECTED, 0)):
        raise InputError(
            f"{path}: {CORRECTED} says that the CTF was divided out of the images. Give the "
            "uncorrected ones, or --no-ctf"
        )
    labels = [SIGN]
    if has_ctf and (is_flipped or np.any(columns.get(FLIPPED, 0))):  # Else it is part of the CTF.
        labels.append("rlnCtfScalefactor")
    for label in labels:
        if label in columns and columns[label].min() < 0 < columns[label].max():
            raise InputError(
                f"{path}: {label} has both signs, so sets of opposite contrast were joined. "
                "Extract them with one sign, or take one at a time, as with --optics-group"
            )


def distortion_warnings(listing: Listing, *, has_ctf: bool) -> list[str]:
    """Refuse a distortion that would pass for a difference, and return doubts about a small one."""
    found = [
        (
            stretch / _HARMLESS_STRETCH,
            f"{name} changes the magnification by {stretch:.1%}",
            "Give each set its true pixel size in place of that, or correct the images",
        )
        for name, stretch in _stretches(listing.columns)
    ]
    found += [
        (
            radians / _HARMLESS_RADIANS,
            f"{name} shifts phases by {np.degrees(radians):.0f}° at {_FINEST_ANGSTROM:g} Å",
            "Check that fit, and remove the column to go on without it",
        )
        for name, radians in (_phase_errors(listing.columns) if has_ctf else ())
    ]
    warnings = []
    for size, finding, remedy in found:
        text = f"{listing.path}: {finding}, which is not modelled and may pass for a difference"
        if size > _REFUSED:
            raise InputError(f"{text}. {remedy}")
        if size > 1:
            warnings.append(text)
    return warnings


def _stretches(columns: dict[str, Array]) -> Iterator[tuple[str, float]]:
    if any(label in columns for label in MATRIX_LABELS):
        yield "rlnMagMat", _stretch(*map(columns.get, MATRIX_LABELS, (1, 0, 0, 1)))
    if SCALE_CORRECTION in columns:
        yield SCALE_CORRECTION, _stretch(columns[SCALE_CORRECTION], 0, 0, columns[SCALE_CORRECTION])
    if ANISOMAG_LABELS[0] in columns:  # cryoSPARC leaves the identity out.
        a, b, c, d = (columns[label] for label in ANISOMAG_LABELS)
        yield "ctf/anisomag", _stretch(1 + a, b, c, 1 + d)


def _stretch(a: Any, b: Any, c: Any, d: Any) -> float:
    """Return how far the singular values of [[a, b], [c, d]] are from 1, unless it is all zeros."""
    turning, mirroring = np.hypot(a + d, b - c) / 2, np.hypot(a - d, b + c) / 2
    scales = np.array([turning + mirroring, np.abs(turning - mirroring)])
    return float(np.abs(scales - 1).max(initial=0, where=scales[0] > 0))


def _phase_errors(columns: dict[str, Array]) -> Iterator[tuple[str, float]]:
    k = 1 / _FINEST_ANGSTROM
    if any(label in columns for label in BEAM_TILT_LABELS):
        x, y = (columns.get(label, 0) for label in BEAM_TILT_LABELS)
        radians = 1e-3 * np.hypot(x, y)
        wavelength = Ctf(defocus_u_angstrom=0, voltage_kv=columns["rlnVoltage"]).wavelength_angstrom
        coma = 1e7 * np.abs(columns["rlnSphericalAberration"]) * wavelength**2 * radians
        yield "the beam tilt", TAU * k**3 * float(coma.max())
    for parity, label in enumerate(ZERNIKE_LABELS):
        if label in columns:
            yield label, max(_zernike_radians(text, parity, k) for text in set(columns[label]))


def _zernike_radians(text: str, parity: int, k: float) -> float:
    """Return the largest phase at |k| of RELION's even or odd series, such as `[0.1,0,-2]`."""
    terms = ((n, m) for n in itertools.count(parity, 2) for m in range(-n, n + 1, 2))
    amounts = np.nan_to_num(numbers_of(text.strip("[]").split(",")))
    phases = np.zeros_like(_DIRECTIONS)
    for amount, (n, m) in zip(amounts, terms, strict=False):
        order = (n - abs(m)) // 2
        radial = k ** abs(m) * scipy.special.eval_jacobi(order, 0, abs(m), 2 * k**2 - 1)
        phases += amount * radial * (np.sin(-m * _DIRECTIONS) if m < 0 else np.cos(m * _DIRECTIONS))
    return float(np.abs(phases).max())
