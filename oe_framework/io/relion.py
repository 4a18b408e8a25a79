"""Particles from RELION's STAR files. We go by the columns present, not by the version line."""

from pathlib import Path
from typing import Any

import numpy as np

from oe_framework.core.arrays import Array
from oe_framework.core.ctf import Ctf
from oe_framework.core.errors import InputError
from oe_framework.core.particles import CtfState, Particles
from oe_framework.io.files import PathLike
from oe_framework.io.stacks import Stack, StackImages
from oe_framework.io.star import Table, read_star

CTF_LABELS = {
    "rlnDefocusU": "defocus_u_angstrom",
    "rlnDefocusV": "defocus_v_angstrom",
    "rlnDefocusAngle": "defocus_angle_degrees",
    "rlnVoltage": "voltage_kv",
    "rlnSphericalAberration": "spherical_aberration_mm",
    "rlnAmplitudeContrast": "amplitude_contrast",
    "rlnPhaseShift": "phase_shift_degrees",
    "rlnCtfBfactor": "b_factor_angstrom2",
    "rlnCtfScalefactor": "scale",
}
_NUMBERS = (
    *CTF_LABELS,
    *("rlnOpticsGroup", "rlnImageSize", "rlnImageDimensionality", "rlnCtfDataAreCtfPremultiplied"),
    *("rlnImagePixelSize", "rlnDetectorPixelSize", "rlnMagnification"),
    *("rlnOriginXAngst", "rlnOriginYAngst", "rlnOriginX", "rlnOriginY"),
)
_RANGES = {
    "rlnVoltage": (10, 3000),
    "rlnAmplitudeContrast": (0, 1),
    "rlnImagePixelSize": (0.05, 1000),
    "rlnMagnification": (1, 1e8),
    "rlnDetectorPixelSize": (1e-3, 1e4),
}
_OTHER_KINDS = {
    "rlnTomoName": "tomography data, which are not supported",
    "rlnExperimentalDataStarFile": "a job's optimiser settings",
    "rlnReferenceImage": "class averages or a model",
    "rlnCoordinateX": "coordinates that have not been extracted",
    "rlnMicrographName": "micrographs",
    "rlnMicrographMovieName": "movies",
}


def read_particles(
    path: PathLike,
    *,
    data_root: PathLike | None = None,
    pixel_size_angstrom: float | None = None,
    no_ctf: bool = False,
    phase_flipped: bool = False,
) -> Particles:
    """Read a STAR file and check its stacks. No image is read yet.

    Args:
        data_root: the folder that stack paths start from. By default we try the working
            directory, then the STAR file's folder and its parents.
        pixel_size_angstrom: replaces the file's pixel size.
        no_ctf: the images have no CTF, so ignore those columns.
        phase_flipped: the images were phase-flipped, which STAR files do not record.
    """
    path = Path(path)
    tables = read_star(path)
    table = particle_table(tables)
    columns = _optics_by_row(tables, table, table.read(_NUMBERS, ["rlnImageName"]))
    if pixel_size_angstrom is not None:
        columns["rlnImagePixelSize"] = np.full(len(table), pixel_size_angstrom)
    _check_ranges(table, columns)
    pixel_sizes = _pixel_sizes(path, columns)
    ctf = None if no_ctf else _ctf(path, columns)
    source = _images(table, columns["rlnImageName"], data_root)
    return Particles(
        source=source,
        rows=np.arange(len(table)),
        boxes=_boxes(table, source, columns.get("rlnImageSize")),
        pixel_sizes_angstrom=pixel_sizes,
        origins_angstrom=_origins(columns, pixel_sizes),
        ctf=ctf,
        ctf_state=_ctf_state(path, columns, phase_flipped),
        path=path,
    )


def particle_table(tables: list[Table]) -> Table:
    """Find the block that lists the images, or say what kind of file this is instead."""
    path, labels = tables[0].path, {label for table in tables for label in table.labels}
    found = [table for table in tables if "rlnImageName" in table]
    if not found or "rlnTomoName" in labels:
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


def _optics_by_row(tables: list[Table], table: Table, columns: dict[str, Any]) -> dict[str, Any]:
    """Add the optics table's values to every row. A value on the row itself wins."""
    optics = next((t for t in tables if t is not table and "rlnOpticsGroup" in t), None)
    if optics is None or not len(optics):
        return columns
    settings = optics.read(_NUMBERS)
    _check_ranges(optics, settings)
    groups = settings["rlnOpticsGroup"]
    if len(set(groups)) < len(groups):
        raise InputError(f"{table.path}: two optics groups have the same number. Renumber them")
    if "rlnOpticsGroup" not in columns and len(groups) > 1:
        raise InputError(f"{table.path}: the particles have no rlnOpticsGroup column. Add it")
    wanted = columns.get("rlnOpticsGroup", np.full(len(table), groups[0]))
    order = np.argsort(groups)
    rows = order[np.searchsorted(groups[order], wanted).clip(max=len(groups) - 1)]
    for bad in np.flatnonzero(groups[rows] != wanted)[:1]:
        raise InputError(
            f"{table.where(bad)}: optics group {wanted[bad]:g} is not in the optics table. Add it"
        )
    return {label: values[rows] for label, values in settings.items()} | columns


def _check_ranges(table: Table, columns: dict[str, Any]) -> None:
    if np.any(columns.get("rlnImageDimensionality", 2) == 3):
        raise InputError(f"{table.path}: it holds subtomograms. Give 2D single-particle images")
    for label, (low, high) in _RANGES.items():
        values = columns.get(label, np.empty(0))
        for bad in np.flatnonzero(~((values >= low) & (values <= high)))[:1]:
            raise InputError(
                f"{table.where(bad)}: {label} is {values[bad]:g}. It must be from {low} to {high}"
            )


def _pixel_sizes(path: Path, columns: dict[str, Any]) -> Array:
    if "rlnImagePixelSize" in columns:
        return columns["rlnImagePixelSize"]
    if "rlnDetectorPixelSize" in columns and "rlnMagnification" in columns:
        return 1e4 * columns["rlnDetectorPixelSize"] / columns["rlnMagnification"]
    raise InputError(
        f"{path}: it gives no pixel size (rlnImagePixelSize, or rlnDetectorPixelSize with "
        "rlnMagnification). Give it with --pixel-size"
    )


def _origins(columns: dict[str, Any], pixel_sizes: Array) -> Array:
    labels = "rlnOriginX", "rlnOriginY"
    return np.column_stack(
        [columns.get(label + "Angst", columns.get(label, 0.0) * pixel_sizes) for label in labels]
    )


def _ctf(path: Path, columns: dict[str, Any]) -> Ctf:
    needed = "rlnDefocusU", "rlnVoltage", "rlnSphericalAberration"
    if missing := [label for label in needed if label not in columns]:
        raise InputError(
            f"{path}: the CTF needs {', '.join(missing)}. Add the missing columns, or give "
            "--no-ctf if the images have no CTF"
        )
    settings = {name: columns[label] for label, name in CTF_LABELS.items() if label in columns}
    return Ctf(**{"amplitude_contrast": 0.0} | settings)  # RELION's default too.


def _ctf_state(path: Path, columns: dict[str, Any], phase_flipped: bool) -> CtfState:
    premultiplied = np.asarray(columns.get("rlnCtfDataAreCtfPremultiplied", 0)) != 0
    if premultiplied.any() and (phase_flipped or not premultiplied.all()):
        raise InputError(
            f"{path}: only some of the images are CTF-premultiplied, or --phase-flipped was given "
            "for such images. Run `oe moments` on each kind, then `oe merge`"
        )
    return "premultiplied" if premultiplied.any() else "phase-flipped" if phase_flipped else "raw"


def _images(table: Table, names: list[str], data_root: PathLike | None) -> StackImages:
    files: dict[str, int] = {}
    owners, indices = [], []
    for row, name in enumerate(names):
        number, at, file = name.partition("@")
        if not at:
            number, file = "1", name
        if not (number.isdecimal() and len(number) < 16 and int(number) > 0):
            raise InputError(
                f"{table.where(row)}: the image name {name!r} should read NUMBER@STACK, "
                "with numbers from 1"
            )
        owners.append(files.setdefault(file, len(files)))
        indices.append(int(number) - 1)
    roots = [Path(data_root)] if data_root is not None else _likely_roots(table.path)
    stacks = [Stack.open(_locate(table.path, file, roots)) for file in files]
    source = StackImages(stacks, np.array(owners), np.array(indices))
    lengths = np.array([len(stack) for stack in stacks])[source.owners]
    for bad in np.flatnonzero(source.indices >= lengths)[:1]:
        raise InputError(
            f"{table.where(bad)}: it asks for {source.describe(bad)}, but that stack holds "
            f"{lengths[bad]}. Check that the STAR file and the stack are from the same job"
        )
    return source


def _likely_roots(star: Path) -> list[Path]:
    return list(dict.fromkeys([Path.cwd(), *star.absolute().parents, *star.resolve().parents]))


def _locate(star: Path, name: str, roots: list[Path]) -> Path:
    name = name.removesuffix(":mrcs").removesuffix(":mrc")
    candidates = list(dict.fromkeys(root / name for root in roots))
    for candidate in candidates:
        try:
            if candidate.is_file():
                return candidate
        except OSError:  # A folder that we may not enter, or a name that no file can have.
            continue
    raise InputError(
        f"{star}: the stack {name} was not found. Give the folder that this path starts from "
        "with --data-root. Tried:\n" + "\n".join(f"  {candidate}" for candidate in candidates)
    )


def _boxes(table: Table, source: StackImages, stated: Array | None) -> Array:
    boxes = np.array([stack.box for stack in source.stacks])[source.owners]
    if stated is not None:
        for bad in np.flatnonzero(boxes != stated)[:1]:
            raise InputError(
                f"{table.where(bad)}: rlnImageSize is {stated[bad]:g}, but {source.describe(bad)} "
                f"has {boxes[bad]} pixels. Check that both are from the same job"
            )
    return boxes
