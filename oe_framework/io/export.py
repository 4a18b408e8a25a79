"""Writing particles as STAR files in the form of RELION 3.1, which later versions read too."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from oe_framework.data.ctf import Ctf
from oe_framework.data.halves import numbered
from oe_framework.data.particles import Particles
from oe_framework.io.kinds import Kind, kind_of
from oe_framework.io.labels import (
    ANGLE_LABELS,
    ANGLE_PRIOR_LABELS,
    CTF_LABELS,
    FLIPPED,
    OLD_LABELS,
    OPTICS_LABELS,
    ORIGIN_LABELS,
    ORIGIN_PRIOR_LABELS,
    PREMULTIPLIED,
    WHOLE_NUMBER_LABELS,
)
from oe_framework.io.listing import Listing
from oe_framework.io.read import list_particles
from oe_framework.io.relion import verbatim_columns
from oe_framework.io.repeats import first_alike
from oe_framework.io.stacks import StackImages
from oe_framework.io.star import Deferred, format_star
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError

_Columns = dict[str, Any]  # By label: a value for each row, or one for all.
# RELION wants these even of images with no CTF. In focus, they make a CTF of 1.
_NO_OPTICS = {"rlnVoltage": 300.0, "rlnSphericalAberration": 0.0, "rlnAmplitudeContrast": 1.0}


def format_subset(
    particles: Particles,
    *,
    angles_degrees: Array | None = None,
    extra_columns: Mapping[str, Array] | None = None,
) -> Iterator[str] | None:
    """Return a STAR file of these particles in pieces, or None if their images are in memory.

    `particles` are those of `read_particles`, or any subset of them in any order. Their file is
    read again for its columns: all of a STAR file's, and of any other kind those that RELION has
    a label for. The origins, pixel sizes, half sets and CTF state are the particles' present ones.

    Args:
        angles_degrees: (n, 3) rot, tilt and psi, to replace any in the file.
        extra_columns: (n,) values by label, to add or to replace the file's.
    """
    if not isinstance(particles.source, StackImages):
        return None
    columns, optics_labels = _input_columns(particles, particles.source)
    # RELION would search around a prior, and not around the new value.
    for label in (*ORIGIN_PRIOR_LABELS, *(() if angles_degrees is None else ANGLE_PRIOR_LABELS)):
        columns.pop(label, None)
    if particles.ctf is not None:  # Where the file left one out, state the value that we took.
        columns |= {k: v for k, v in _ctf_columns(particles.ctf).items() if k not in columns}
    for label, state in ((FLIPPED, "phase-flipped"), (PREMULTIPLIED, "premultiplied")):
        if label in columns or particles.ctf_state == state:
            columns[label] = int(particles.ctf_state == state)
    columns |= {
        "rlnImageName": particles.source.relion_names(particles.rows),
        "rlnImagePixelSize": particles.pixel_sizes_angstrom,
        "rlnImageSize": particles.boxes,
        "rlnRandomSubset": particles.half_sets + 1,
        **_pose_columns(particles.origins_angstrom, angles_degrees),
        **(extra_columns or {}),
    }
    return _format(len(particles), columns, optics_labels)


def format_particles(
    names: list[str],
    box: int | Array,
    pixel_size_angstrom: float | Array,
    ctf: Ctf | None,
    *,
    origins_angstrom: Array | None = None,
    angles_degrees: Array | None = None,
    extra_columns: Mapping[str, Any] | None = None,
) -> str:
    """Return the text of a STAR file for new images, which no file lists yet."""
    columns = {
        "rlnImageName": names,
        "rlnImagePixelSize": pixel_size_angstrom,
        "rlnImageSize": box,
        **({} if ctf is None else _ctf_columns(ctf)),
        **_pose_columns(origins_angstrom, angles_degrees),
        **(extra_columns or {}),
    }
    return "".join(_format(len(names), columns, []))


def _input_columns(particles: Particles, source: StackImages) -> tuple[_Columns, list[str]]:
    """Return the file's columns for these particles, and which were in its optics table."""
    if particles.path is None or particles.reading is None:
        return {}, []
    path, numbers = particles.reading.working_directory / particles.path, particles.numbers
    indices = source.indices[particles.rows]
    if kind_of(path) in (Kind.STAR, Kind.TEXT):
        found = verbatim_columns(path, numbers, indices)
    else:
        found = _converted_columns(list_particles(path, particles.reading), numbers, indices)
    if found is None:
        raise InputError(f"{path}: it has changed since it was read. Run again")
    columns, optics_labels = found
    return {k: v for k, v in columns.items() if k not in OLD_LABELS}, optics_labels


def _converted_columns(
    listing: Listing, numbers: Array, indices: Array
) -> tuple[_Columns, list[str]] | None:
    """Do as `verbatim_columns` does, for a file that is not in RELION's terms."""
    listing = listing[np.searchsorted(listing.numbers, numbers).clip(max=len(listing) - 1)]
    if (listing.numbers != numbers).any() or (listing.indices != indices).any():
        return None
    columns = {
        label: _whole_numbers(values) if label in WHOLE_NUMBER_LABELS else values
        for label, values in listing.columns.items()
        if label.startswith("rln")
    }
    return columns, []


def _whole_numbers(values: Array) -> Array:
    """Some of these were read only as hints, so they may be anything."""
    limits = np.iinfo(np.int32)
    return np.nan_to_num(values).clip(limits.min, limits.max).astype(int)


def _ctf_columns(ctf: Ctf) -> _Columns:
    return {label: getattr(ctf, name) for label, name in CTF_LABELS.items()}


def _pose_columns(origins_angstrom: Array | None, angles_degrees: Array | None) -> _Columns:
    columns: _Columns = {}
    for labels, values in ((ORIGIN_LABELS, origins_angstrom), (ANGLE_LABELS, angles_degrees)):
        if values is not None:
            columns |= dict(zip(labels, values.T, strict=True))
    return columns


def _format(count: int, columns: _Columns, optics_labels: list[str]) -> Iterator[str]:
    """Move what belongs there to an optics table, with one group for each kind of image."""
    columns = _NO_OPTICS | columns | {"rlnImageDimensionality": 2}
    rows = {label: _for_each_row(values, count) for label, values in columns.items()}
    labels = [label for label in dict.fromkeys([*OPTICS_LABELS, *optics_labels]) if label in rows]
    optics = {label: rows.pop(label) for label in labels}
    first = first_alike(*map(numbered, optics.values()))
    # RELION wants the groups numbered from 1 with none missing. Their order stays as it was.
    leaders = np.unique(first)
    given = optics.pop("rlnOpticsGroup", np.ones(count)).astype(float)
    leaders = leaders[np.argsort(given[leaders], kind="stable")]
    groups = np.zeros(count, int)
    groups[leaders] = np.arange(len(leaders)) + 1
    table = {"rlnOpticsGroup": groups[leaders]} | {k: v[leaders] for k, v in optics.items()}
    if len(set(table.get("rlnOpticsGroupName", ()))) < len(leaders):
        table["rlnOpticsGroupName"] = np.array([f"opticsGroup{n}" for n in groups[leaders]])
    return format_star({"optics": table, "particles": rows | {"rlnOpticsGroup": groups[first]}})


def _for_each_row(values: Any, count: int) -> Any:
    if isinstance(values, Deferred):
        return values
    # As objects, texts take no more room than they have already.
    return np.broadcast_to(np.array(values, object) if isinstance(values, list) else values, count)
