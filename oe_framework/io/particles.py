"""From a listing to `Particles`: choose the rows, find their images and check the two agree."""

from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oe_framework.data.ctf import Ctf
from oe_framework.data.halves import name_ranks, split
from oe_framework.data.particles import CtfState, Particles
from oe_framework.data.reading import Reading
from oe_framework.io.labels import ANGLE_LABELS, CTF_LABELS, FLIPPED, PREMULTIPLIED
from oe_framework.io.listing import Listing
from oe_framework.io.locating import located
from oe_framework.io.optics import check_contrast, distortion_warnings
from oe_framework.io.plausibility import check_ranges, check_single_particles, ctf_warnings
from oe_framework.io.relion import is_in_relions_form
from oe_framework.io.repeats import distinct_images, distinct_picks
from oe_framework.io.stacks import Stack, StackImages
from oe_framework.io.star import unusable_characters
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError


def particles_of(listing: Listing, reading: Reading) -> Particles:
    """Check the metadata, then find the stacks and check them against it."""
    whole = listing
    listing = listing.having("rlnClassNumber", reading.classes, "--class")
    listing = listing.having("rlnOpticsGroup", reading.optics_groups, "--optics-group")
    if reading.first is not None and reading.first < 1:
        raise InputError(f"--first must be at least 1; got {reading.first}")
    chosen = listing.numbers
    listing = distinct_images(listing)
    check_single_particles(listing)
    listing = _with_pixel_sizes(listing[: reading.first], reading)
    if reading.first is not None:
        chosen = chosen[chosen <= listing.numbers[-1]]
    check_ranges(listing.columns, listing.place, with_ctf=not reading.no_ctf)
    if not reading.no_ctf:
        _require_ctf(listing)
        listing = listing.warning(*ctf_warnings(listing))
    check_contrast(listing, has_ctf=not reading.no_ctf, is_flipped=reading.phase_flipped)
    listing = listing.warning(*distortion_warnings(listing, has_ctf=not reading.no_ctf))

    listing = distinct_images(located(listing, reading))
    stacks = [Stack.open(Path(file)) for file in listing.files]
    _check_images(listing, stacks)
    listing = distinct_picks(listing, StackImages(stacks, listing.owners, listing.indices))
    if repeats := len(chosen) - len(listing):
        listing = listing.warning(
            f"{listing.path}: {repeats:,} rows repeat an earlier row's image, as after a symmetry "
            f"expansion or a join. Each of the {len(listing):,} images counts once"
        )
    particles = _assembled(listing, stacks, reading)
    return attrs.evolve(particles, relion_reads_file=_relion_reads(whole, listing, reading))


def _relion_reads(whole: Listing, used: Listing, reading: Reading) -> bool:
    """Say whether RELION, run in the same folder, would get just these particles from the file."""
    if not whole.is_relions or len(used) < len(whole) or reading.pixel_size_angstrom is not None:
        return False
    named = [str(reading.working_directory / file) for file in whole.files]
    found_alike = named == used.files and all(file.endswith(".mrcs") for file in named)
    halves = whole.columns.get("rlnRandomSubset")
    has_halves = halves is None or set(halves.tolist()) == {1, 2}
    are_plain = not any(map(unusable_characters, whole.files))
    return found_alike and are_plain and has_halves and is_in_relions_form(whole.path)


def _assembled(listing: Listing, stacks: list[Stack], reading: Reading) -> Particles:
    columns = listing.columns
    pixel_sizes = columns["rlnImagePixelSize"]
    has_angles = "rlnAngleRot" in columns and "rlnAngleTilt" in columns
    angles = [columns.get(label, 0 * pixel_sizes) for label in ANGLE_LABELS]
    halves = split(
        _places_in_stacks(listing, stacks),
        recorded=columns.get("rlnRandomSubset"),
        micrographs=columns.get("rlnMicrographName"),
    )
    return Particles(
        source=StackImages(stacks, listing.owners, listing.indices),
        rows=np.arange(len(listing)),
        numbers=listing.numbers,
        boxes=np.array([stack.box for stack in stacks])[listing.owners],
        pixel_sizes_angstrom=pixel_sizes,
        origins_angstrom=_origins(columns, pixel_sizes),
        ctf=None if reading.no_ctf else _ctf(columns),
        ctf_state=_ctf_state(listing, reading),
        ctf_state_is_certain=reading.trust_ctf_state,
        angles_degrees=np.column_stack(angles) if has_angles else None,
        half_sets=halves.sets,
        halved=halves.method,
        optics_groups=np.asarray(columns.get("rlnOpticsGroup", np.ones(len(listing))), int),
        path=listing.path,
        reading=reading,
        warnings=listing.warnings + _compare_pixel_sizes(stacks[listing.owners[0]], pixel_sizes[0]),
    )


def _places_in_stacks(listing: Listing, stacks: list[Stack]) -> Array:
    """Return each image's place among them all, by the name of its stack and then its index."""
    stack_ranks = name_ranks(np.array([str(stack.path) for stack in stacks]))
    return np.argsort(np.lexsort((listing.indices, stack_ranks[listing.owners])))


def _with_pixel_sizes(listing: Listing, reading: Reading) -> Listing:
    path, columns = listing.path, listing.columns
    if reading.pixel_size_angstrom is not None:
        sizes = np.full(len(listing), reading.pixel_size_angstrom)
    elif "rlnImagePixelSize" in columns:
        return listing
    elif "rlnDetectorPixelSize" in columns and "rlnMagnification" in columns:
        check_ranges(columns, listing.place, with_ctf=False)
        sizes = 1e4 * columns["rlnDetectorPixelSize"] / columns["rlnMagnification"]
        where = f"{path}, from its magnification"
        check_ranges({"rlnImagePixelSize": sizes}, lambda _: where, with_ctf=False)
    else:
        raise InputError(
            f"{path}: it gives no pixel size for the particles. Give it with --pixel-size"
        )
    return attrs.evolve(listing, columns=columns | {"rlnImagePixelSize": sizes})


def _check_images(listing: Listing, stacks: list[Stack]) -> None:
    are_cubes = (len(stack) == stack.box and stack.path.suffix != ".mrcs" for stack in stacks)
    if len(stacks) > 1 and not listing.indices.any() and all(are_cubes):
        raise InputError(
            f"{listing.path}: each row names a whole 3D volume, as for subtomograms, and "
            "tomography data are not supported. Give 2D single-particle images"
        )
    source = StackImages(stacks, listing.owners, listing.indices)
    lengths = np.array([len(stack) for stack in stacks])[listing.owners]
    for bad in np.flatnonzero(listing.indices >= lengths)[:1]:
        raise InputError(
            f"{listing.place(bad)}: it asks for {source.describe(bad)}, but that "
            f"stack holds {lengths[bad]}. Check that both are from the same job"
        )
    boxes = np.array([stack.box for stack in stacks])[listing.owners]
    stated = listing.columns.get("rlnImageSize", boxes)
    for bad in np.flatnonzero(boxes != stated)[:1]:
        raise InputError(
            f"{listing.place(bad)}: it gives a box of {stated[bad]:g} pixels, but "
            f"{source.describe(bad)} has {boxes[bad]}. Check that both are from the same job"
        )


def _compare_pixel_sizes(stack: Stack, ours: float) -> tuple[str, ...]:
    stated = stack.pixel_size_angstrom
    if not stated > 0 or np.isclose(stated, ours, rtol=0.01):
        return ()
    return (f"{stack.path}: its header says {stated:g} Å a pixel. Using {ours:g} Å instead",)


def _origins(columns: dict[str, Any], pixel_sizes: Array) -> Array:
    labels = "rlnOriginX", "rlnOriginY"
    return np.column_stack(
        [columns.get(label + "Angst", columns.get(label, 0.0) * pixel_sizes) for label in labels]
    )


def _require_ctf(listing: Listing) -> None:
    needed = "rlnDefocusU", "rlnVoltage", "rlnSphericalAberration"
    if missing := [label for label in needed if label not in listing.columns]:
        raise InputError(
            f"{listing.path}: the CTF needs {', '.join(missing)}. Add the missing columns, or give "
            "--no-ctf if the images have no CTF"
        )


def _ctf(columns: dict[str, Any]) -> Ctf:
    settings = {name: columns[label] for label, name in CTF_LABELS.items() if label in columns}
    return Ctf(**{"amplitude_contrast": 0.0} | settings)  # RELION's default too.


def _ctf_state(listing: Listing, reading: Reading) -> CtfState:
    premultiplied = np.asarray(listing.columns.get(PREMULTIPLIED, 0)) != 0
    flipped = (np.asarray(listing.columns.get(FLIPPED, 0)) != 0) | reading.phase_flipped
    for marked, what in ((premultiplied, "CTF-premultiplied"), (flipped, "phase-flipped")):
        if marked.any() and not marked.all():
            raise InputError(
                f"{listing.path}: only some of the images are {what}. Run `oe moments` with "
                "--optics-group on each kind, then `oe merge`"
            )
    if premultiplied.any() and reading.phase_flipped:
        raise InputError(
            f"{listing.path}: its images are CTF-premultiplied. Leave out --phase-flipped"
        )
    return "premultiplied" if premultiplied.any() else "phase-flipped" if flipped.any() else "raw"
