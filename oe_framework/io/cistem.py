"""cisTEM's STAR files, which have labels of their own."""

import os
from pathlib import Path

import numpy as np

from oe_framework.io.listing import Listing
from oe_framework.io.star import read_star
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError

# Its label: (RELION's, factor). Its shifts say where the particle is, not how to centre it.
_NUMBERS = {
    "cisTEMXShift": ("rlnOriginXAngst", -1),
    "cisTEMYShift": ("rlnOriginYAngst", -1),
    "cisTEMAnglePhi": ("rlnAngleRot", 1),
    "cisTEMAngleTheta": ("rlnAngleTilt", 1),
    "cisTEMAnglePsi": ("rlnAnglePsi", 1),
    "cisTEMDefocus1": ("rlnDefocusU", 1),
    "cisTEMDefocus2": ("rlnDefocusV", 1),
    "cisTEMDefocusAngle": ("rlnDefocusAngle", 1),
    "cisTEMPhaseShift": ("rlnPhaseShift", 1),
    "cisTEMPixelSize": ("rlnImagePixelSize", 1),
    "cisTEMMicroscopeVoltagekV": ("rlnVoltage", 1),
    "cisTEMMicroscopeCsMM": ("rlnSphericalAberration", 1),
    "cisTEMAmplitudeContrast": ("rlnAmplitudeContrast", 1),
    "cisTEMBeamTiltX": ("rlnBeamTiltX", 1),
    "cisTEMBeamTiltY": ("rlnBeamTiltY", 1),
    "cisTEMPreExposure": ("rlnMicrographPreExposure", 1),
    "cisTEMBest2DClass": ("rlnClassNumber", 1),
    "cisTEMAssignedSubset": ("rlnRandomSubset", 1),
    "cisTEMOriginalXPosition": ("rlnCoordinateX", 1),
    "cisTEMOriginalYPosition": ("rlnCoordinateY", 1),
}
_POSITION, _ACTIVITY = "cisTEMPositionInStack", "cisTEMImageActivity"
_STACK, _MICROGRAPH = "cisTEMStackFilename", "cisTEMOriginalImageFilename"
_MOST_IMAGES = 1e15


def list_cistem(path: Path) -> Listing:
    """Read the particles' metadata. Those that cisTEM has set aside are left out."""
    known = *_NUMBERS, _POSITION, _ACTIVITY, _STACK, _MICROGRAPH
    table = next((t for t in read_star(path, known) if _POSITION in t and len(t)), None)
    if table is None:
        raise InputError(f"{path}: this cisTEM file lists no particles. Export them again")
    found = table.read([*_NUMBERS, _POSITION, _ACTIVITY], [_STACK, _MICROGRAPH])
    positions = found[_POSITION]
    is_odd = (positions < 1) | (positions > _MOST_IMAGES) | (positions % 1 > 0)
    for bad in np.flatnonzero(is_odd)[:1]:
        raise InputError(f"{table.where(bad)}: {_POSITION} must be a whole number from 1")
    columns = {new: found[old] * sign for old, (new, sign) in _NUMBERS.items() if old in found}
    if "rlnPhaseShift" in columns:
        columns["rlnPhaseShift"] = _degrees(columns["rlnPhaseShift"])
    if any(found.get(_MICROGRAPH, ())):
        columns["rlnMicrographName"] = np.array(found[_MICROGRAPH], object)
    files, owners = np.unique(found.get(_STACK, [""] * len(table)), return_inverse=True)
    lines = np.array(table.line_numbers)
    listing = Listing(
        path=path,
        files=[str(file) or _stack_beside(path) for file in files],
        owners=owners,
        indices=positions.astype(int) - 1,
        columns=columns,
        numbers=np.arange(len(table)),
        where=lambda row: f"{path}, line {lines[row]}",
    )
    active = found.get(_ACTIVITY, positions) >= 0
    if not active.any():
        raise InputError(f"{path}: cisTEM has marked every particle as inactive. Check the job")
    return listing[active]


def _degrees(phases: Array) -> Array:
    """cisTEM works in radians, but not every writer does. No phase plate gives under 6°."""
    return np.degrees(phases) if np.abs(phases).max() <= 2 * np.pi else phases


def _stack_beside(path: Path) -> str:
    stem = path.name.partition(".star")[0]
    for name in (f"{stem}.mrcs", f"{stem}.mrc"):
        if os.path.isfile(path.parent / name):  # noqa: PTH113
            return str((path.parent / name).absolute())
    raise InputError(
        f"{path}: this cisTEM file does not name its stack. Put the stack, or a link to it, "
        f"beside it as {stem}.mrc"
    )
