"""cryoSPARC's fields in RELION's terms. Finding and joining its files is in `cs_files.py`."""

import re
from pathlib import Path

import numpy as np

from oe_framework.data.reading import Reading
from oe_framework.io.cs_files import Fields, Job
from oe_framework.io.labels import (
    ANGLE_LABELS,
    ANISOMAG_LABELS,
    BEAM_TILT_LABELS,
    ORIGIN_LABELS,
    SIGN,
)
from oe_framework.io.listing import Listing
from oe_framework.maths.angles import angles_of_rotation_vectors
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError

_DEGREES = 180 / np.pi
# Field: (RELION's label, factor).
_FIELDS = {
    "blob/psize_A": ("rlnImagePixelSize", 1.0),
    "blob/sign": (SIGN, 1.0),
    "ctf/df1_A": ("rlnDefocusU", 1.0),
    "ctf/df2_A": ("rlnDefocusV", 1.0),
    "ctf/df_angle_rad": ("rlnDefocusAngle", _DEGREES),
    "ctf/phase_shift_rad": ("rlnPhaseShift", _DEGREES),
    "ctf/accel_kv": ("rlnVoltage", 1.0),
    "ctf/cs_mm": ("rlnSphericalAberration", 1.0),
    "ctf/amp_contrast": ("rlnAmplitudeContrast", 1.0),
    "ctf/bfactor": ("rlnCtfBfactor", 1.0),
    "ctf/scale": ("rlnCtfScalefactor", 1.0),
    "location/micrograph_psize_A": ("rlnMicrographPixelSize", 1.0),
}
_UNSET_IF_ZERO = "rlnCtfScalefactor", "rlnMicrographPixelSize", "rlnImagePixelSize"
_NOT_HANDED_ON = "ctf/shift_A", "ctf/trefoil_A", "ctf/tetra_A", "ctf/anisomag"
# cryoSPARC counts these from 0, and RELION from 1.
_COUNTED = {"ctf/exp_group_id": "rlnOpticsGroup", "alignments3D/split": "rlnRandomSubset"}


def list_cs(path: Path, job: Job, reading: Reading) -> Listing:
    """Return the particles' metadata. What the job wrote itself beats what it passed through."""
    fields = job.passed | job.own
    for needed in ("blob/path", "blob/idx", *["ctf/df1_A"] * (not reading.no_ctf)):
        if needed not in fields:
            why = f" ({'; '.join(job.unused)})" if job.unused else ""
            raise InputError(
                f"{path}: it has no {needed}, and no passthrough file beside it adds that{why}. "
                "Put the job's *passthrough*.cs in the same folder, or export the particles"
                + ". For images with no CTF, give --no-ctf"
                * needed.startswith("ctf")
            )
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            files, owners = _paths(fields["blob/path"])
            indices = fields["blob/idx"].astype(np.int64)
            columns = _optics(fields) | _poses(job, fields, reading.pixel_size_angstrom)
            lost = [name for name in _NOT_HANDED_ON if np.any(fields.get(name, 0))]
            picks = _picks(fields)
        arrays = owners, indices, *columns.values(), *picks.values()
        if any(array.shape != (len(owners),) for array in arrays):
            raise ValueError("a field has the wrong shape")
        if indices.min() < 0 or indices.max() > np.iinfo(np.uint32).max:
            raise ValueError("blob/idx is out of range")
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise InputError(f"{path}: its fields are damaged ({error}). Export it again") from None
    for label, values in columns.items():
        for bad in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"{path}, row {bad + 1}: the value for {label} is NaN. Remove that particle"
            )
    notice = (
        f"{path}: the aberrations in {', '.join(lost)} are not used, nor handed on to RELION. Fit "
        "them again there for high resolution"
    )
    return Listing(
        path=path,
        files=files,
        owners=owners,
        indices=indices,
        columns=columns | picks,
        numbers=np.arange(len(indices)),
        where=lambda row: f"{path}, row {row + 1}",
        warnings=(*job.warnings, notice) if lost else job.warnings,
    )


def _paths(field: Array) -> tuple[list[str], Array]:
    """Return the distinct paths, and which of them each row has."""
    names, which = np.unique(field, return_inverse=True)
    if names.dtype.kind != "U":
        names = np.char.decode(names.astype(bytes), "utf-8", "surrogateescape")
    return [str(name).removeprefix(">") for name in names], which


def _optics(fields: Fields) -> dict[str, Array]:
    columns = {
        label: fields[name].astype(float) * factor
        for name, (label, factor) in _FIELDS.items()
        if name in fields
    }
    columns |= {label: fields[name] + 1.0 for name, label in _COUNTED.items() if name in fields}
    if np.any(fields.get("ctf/anisomag", 0)):
        cells = fields["ctf/anisomag"].astype(float).reshape(-1, 4).T
        columns |= dict(zip(ANISOMAG_LABELS, cells, strict=True))
    if np.any(fields.get("ctf/tilt_A", 0)) and np.all(fields.get("ctf/cs_mm", 0)):
        sines = fields["ctf/tilt_A"].T / (1e7 * columns["rlnSphericalAberration"])
        columns |= dict(zip(BEAM_TILT_LABELS, 1e3 * np.arcsin(sines.clip(-1, 1)), strict=True))
    if "blob/shape" in fields:
        columns["rlnImageSize"] = fields["blob/shape"][:, 0].astype(float)
    return {k: values for k, values in columns.items() if k not in _UNSET_IF_ZERO or values.any()}


def _picks(fields: Fields) -> dict[str, Array]:
    """Say where each particle was picked, in the pixels of the micrograph that cryoSPARC names."""
    columns = {}
    if "location/micrograph_path" in fields:
        names, which = _paths(fields["location/micrograph_path"])
        if any(names):
            columns["rlnMicrographName"] = np.array(names, object)[which]
    if {"location/center_x_frac", "location/micrograph_shape"} <= fields.keys():
        height, width = fields["location/micrograph_shape"].T.astype(float)
        columns["rlnCoordinateX"] = fields["location/center_x_frac"].astype(float) * width
        columns["rlnCoordinateY"] = fields["location/center_y_frac"].astype(float) * height
    if np.any(fields.get("filament/filament_uid", 0)):
        tubes = np.unique(fields["filament/filament_uid"], return_inverse=True)[1]
        columns["rlnHelicalTubeID"] = tubes + 1.0
    return columns


def _poses(job: Job, fields: Fields, true_pixel_angstrom: float | None) -> dict[str, Array]:
    alignment = _alignment(job.own) or _alignment(job.passed)
    if not alignment:
        return {}
    # A job may have aligned binned images, so the shifts have a pixel size of their own.
    stated = fields.get("blob/psize_A", np.zeros(len(alignment["shift"]))).astype(float)
    pixel = np.where(alignment.get("psize_A", 0), alignment.get("psize_A", 0), stated)
    if true_pixel_angstrom is not None:
        stated = np.where(stated, stated, pixel)
        pixel = true_pixel_angstrom * np.divide(
            pixel, stated, np.ones_like(pixel), where=stated > 0
        )
    shifts = alignment["shift"].astype(float) * pixel[:, None]
    columns = dict(zip(ORIGIN_LABELS, shifts.T, strict=True))
    if "class" in alignment:
        columns["rlnClassNumber"] = alignment["class"] + 1.0
    if np.ndim(alignment.get("pose", 0)) == 2:
        angles = angles_of_rotation_vectors(alignment["pose"])
        columns |= dict(zip(ANGLE_LABELS, angles.T, strict=True))
    return columns


def _alignment(fields: Fields) -> Fields:
    """Return one file's best alignment: a refinement's, a 3D classification's or a 2D one's."""
    refined, sorted_3d = _group(fields, "alignments3D/"), _likeliest_class(fields)
    if refined and sorted_3d:
        refined["class"] = sorted_3d["class"]
    found = [refined, sorted_3d, _group(fields, "alignments2D/")]
    found = [alignment for alignment in found if "shift" in alignment]
    # An import fills in an alignment of zeros where it has none.
    return max(found, key=lambda alignment: bool(alignment["shift"].any()), default={})


def _likeliest_class(fields: Fields) -> Fields:
    matches = (re.fullmatch(r"alignments_class_(\d+)/shift", name) for name in fields)
    numbers = sorted((match[1] for match in matches if match), key=int)
    classes = [_group(fields, f"alignments_class_{number}/") for number in numbers]
    several = _group(fields, "alignments3D_multi/")
    if classes:
        several = {name: np.stack([c[name] for c in classes], axis=1) for name in classes[0]}
    if "class_posterior" not in several:
        return {}
    best = several["class_posterior"].argmax(axis=1)
    rows = np.arange(len(best))
    return {k: v[rows, best] if v.ndim > 1 else v for k, v in several.items()} | {"class": best}


def _group(fields: Fields, prefix: str) -> Fields:
    return {k.removeprefix(prefix): v for k, v in fields.items() if k.startswith(prefix)}
