"""RELION's STAR files. We go by the columns present, not by the version line."""

import re
from array import array
from pathlib import Path
from typing import Any

import numpy as np

from oe_framework.io.labels import (
    ANGLE_LABELS,
    BEAM_TILT_LABELS,
    COORDINATE_LABELS,
    CORRECTED,
    CTF_LABELS,
    DOSE,
    FLIPPED,
    FRAME,
    GROUP_LABELS,
    HELICAL_LABELS,
    KNOWN_LABELS,
    MATRIX_LABELS,
    OLD_LABELS,
    OPTICS_LABELS,
    ORIGIN_LABELS,
    PREMULTIPLIED,
    SCALE_CORRECTION,
    STAGE_TILT,
    ZERNIKE_LABELS,
)
from oe_framework.io.listing import Listing
from oe_framework.io.plausibility import check_ranges
from oe_framework.io.star import Table, numbers_of, read_star
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError

_NUMBERS = (
    *(*CTF_LABELS, *ANGLE_LABELS, *ORIGIN_LABELS, *OLD_LABELS, FLIPPED, PREMULTIPLIED),
    *("rlnClassNumber", "rlnOpticsGroup"),
    *("rlnImagePixelSize", "rlnImageSize", "rlnImageDimensionality"),
)
_HINTS = (
    *(*COORDINATE_LABELS, *HELICAL_LABELS, "rlnRandomSubset", DOSE, STAGE_TILT, FRAME),
    *(*BEAM_TILT_LABELS, *MATRIX_LABELS, SCALE_CORRECTION, CORRECTED),
)
_NAMES = "rlnMicrographName", *GROUP_LABELS, *ZERNIKE_LABELS
# RELION stops, or guesses, where the optics table lacks one of these.
_NEEDED_OPTICS = (
    *("rlnOpticsGroup", "rlnOpticsGroupName", "rlnImagePixelSize", "rlnImageSize"),
    *("rlnImageDimensionality", "rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast"),
)
_HEAD_BYTES = 1 << 16
_OTHER_KINDS = {
    "rlnExperimentalDataStarFile": "a job's optimiser settings",
    "rlnReferenceImage": "class averages or a model",
    "rlnCoordinateX": "coordinates that have not been extracted",
    "rlnMicrographName": "micrographs",
    "rlnMicrographMovieName": "movies",
}


def list_star(path: Path, *, needs_ctf: bool) -> Listing:
    """Read the particles' metadata, with or without an optics table."""
    tables = read_star(path, KNOWN_LABELS)
    table = particle_table(tables)
    columns, has_spare_optics = _columns(table), False
    if optics := _optics_table(tables, table):
        settings = _columns(optics)
        check_ranges(settings, optics.where, with_ctf=needs_ctf)
        rows = _optics_rows(optics, table, columns.get("rlnOpticsGroup"))
        columns = {label: values[rows] for label, values in settings.items()} | columns
        has_spare_optics = not np.bincount(rows, minlength=len(optics)).all()
    if np.any(columns.get("rlnImageDimensionality", 2) == 3):
        raise InputError(f"{path}: it holds subtomograms. Give 2D single-particle images")
    files, owners, indices = _parse_names(table, columns.pop("rlnImageName"))
    lines = np.array(table.line_numbers)  # The rows' text can go.
    return Listing(
        path=path,
        files=files,
        owners=owners,
        indices=indices,
        columns=columns,
        numbers=np.arange(len(table)),
        where=lambda row: f"{path}, line {lines[row]}",
        is_relions=not has_spare_optics,  # RELION checks a reference even against an unused group.
    )


def _columns(table: Table) -> dict[str, Any]:
    columns = table.read(_NUMBERS, ["rlnImageName", *_NAMES], _HINTS)
    return columns | {k: np.array(columns[k], object) for k in _NAMES if k in columns}


def is_in_relions_form(path: Path) -> bool:
    """Say whether the file begins as RELION 3.1 or later writes one. It reads little else."""
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    optics, _, particles = head.partition(b"\ndata_particles")
    return (
        head.isascii()
        and b"\r" not in head
        and re.search(rb"^data_optics$", optics, re.MULTILINE) is not None
        and all(re.search(rf"\n_{label}\s".encode(), optics) for label in _NEEDED_OPTICS)
        and all(b"\n_" + label in particles for label in (b"rlnImageName", b"rlnOpticsGroup"))
        and not re.search(rb"\n_rln([a-z]|(Origin[XY]|Voltage|ImagePixelSize)\s)", particles)
    )


def verbatim_columns(
    path: Path, numbers: Array, indices: Array
) -> tuple[dict[str, Any], list[str]] | None:
    """Return every column of some rows as text, and the labels that the optics table gave.

    A column is `Deferred`, unless it may belong in an optics table.
    Returns None if those rows no longer name the images at these `indices` of their stacks.
    """
    tables = read_star(path, KNOWN_LABELS)
    whole = particle_table(tables)
    if numbers.max(initial=0) >= len(whole):
        return None
    table = whole.take(numbers)
    columns = table.read(texts=["rlnImageName", *OPTICS_LABELS])
    if (_parse_names(table, columns.pop("rlnImageName"))[2] != indices).any():
        return None
    columns = table.deferred() | columns
    optics = _optics_table(tables, whole)
    if optics is None:
        return columns, []
    groups = columns.get("rlnOpticsGroup")
    rows = _optics_rows(optics, table, None if groups is None else numbers_of(groups))
    settings = optics.read(texts=optics.labels)
    only_there = [label for label in settings if label not in columns]
    return columns | {k: np.array(settings[k], object)[rows] for k in only_there}, only_there


def particle_table(tables: list[Table]) -> Table:
    """Find the block that lists the images, or say what kind of file this is instead."""
    path, labels = tables[0].path, {label for table in tables for label in table.labels}
    found = [table for table in tables if "rlnImageName" in table]
    if mark := _tomography_label(tables):
        raise InputError(
            f"{path}: it has {mark}, so it holds tomography data, which are not supported. Give "
            "single-particle images"
        )
    if not found:
        kinds = (f"it holds {kind}" for label, kind in _OTHER_KINDS.items() if label in labels)
        raise InputError(
            f"{path}: {next(kinds, 'it has no rlnImageName column')}. "
            "Give the particles.star of a single-particle extraction, selection or refinement"
        )
    if len(found) > 1:
        raise InputError(f"{path}: {len(found)} blocks list images. Join them with RELION first")
    if not len(found[0]):
        raise InputError(f"{path}: it lists no particles. Check the job that wrote it")
    return found[0]


def _tomography_label(tables: list[Table]) -> str | None:
    """RELION 5 writes one such label for single particles too, with a value of 0."""
    for table in tables:
        for label in table.labels:
            is_flag = label.lower() == "rlntomosubtomosare2dstacks"
            if is_flag and not table.read(hints=[label])[label].any():
                continue
            if label.lower().startswith("rlntomo"):
                return label
    return None


def _optics_table(tables: list[Table], table: Table) -> Table | None:
    return next((t for t in tables if t is not table and "rlnOpticsGroup" in t and len(t)), None)


def _optics_rows(optics: Table, table: Table, wanted: Array | None) -> Array:
    """Return each particle's row of the optics table, given their groups' numbers."""
    groups = optics.read(["rlnOpticsGroup"])["rlnOpticsGroup"]
    if len(set(groups)) < len(groups):
        raise InputError(f"{table.path}: two optics groups have the same number. Renumber them")
    if wanted is None:
        if len(groups) > 1:
            raise InputError(f"{table.path}: the particles have no rlnOpticsGroup column. Add it")
        return np.zeros(len(table), int)
    order = np.argsort(groups)
    rows = order[np.searchsorted(groups[order], wanted).clip(max=len(groups) - 1)]
    for bad in np.flatnonzero(groups[rows] != wanted)[:1]:
        raise InputError(
            f"{table.where(bad)}: optics group {wanted[bad]:g} is not in the optics table. Add it"
        )
    return rows


def _parse_names(table: Table, names: list[str]) -> tuple[list[str], Array, Array]:
    """Return the stacks' names, and each image's stack and its index there."""
    numbers, owners = array("q"), array("q")
    files: dict[str, int] = {}
    for row, name in enumerate(names):
        digits, _, file = (name if "@" in name else f"1@{name}").partition("@")
        if not (digits.isdecimal() and len(digits) < 16 and (number := int(digits))):
            raise InputError(
                f"{table.where(row)}: the image name {name!r} should read NUMBER@STACK, "
                "with numbers from 1"
            )
        numbers.append(number)
        owners.append(files.setdefault(file, len(files)))
    return list(files), np.array(owners), np.array(numbers) - 1
