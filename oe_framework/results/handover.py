"""What to do with a result: the command that refines it in RELION, and what cryoSPARC needs."""

import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.io.stacks import StackImages
from oe_framework.io.star import unusable_characters
from oe_framework.maths.arrays import centred_axis, distances

# The map has seen both half sets. Low-passed this far, it cannot carry noise between them.
_FINEST_START_ANGSTROM = 20.0
_BACKGROUND_SAMPLE = 16
_SCALE_TOLERANCE = 2.0  # RELION's own, in its check of a background's deviation.
# RELION's own defaults for a 3D auto-refinement, which its window gives and its program does not.
_GOLD_STANDARD = (
    "--auto_refine --split_random_halves --low_resol_join_halves 40 --flatten_solvent --zero_mask",
    "--oversampling 1 --healpix_order 2 --auto_local_healpix_order 4",
    "--offset_range 5 --offset_step 2 --norm --scale --pad 2 --dont_combine_weights_via_disc",
)

Record = Mapping[str, Any]


def next_steps(
    record: Record, folder: Path, particles: Particles | None, listing: str | None = None
) -> list[str]:
    """Return the lines to print. `particles` are those that were read, or None for moments.

    `listing` names the STAR file in `folder` that takes the place of their own, if one does.
    """
    if record["verdict"] in ("does-not-fit", "too-little-data"):
        return []
    symmetry = record["configuration"]["symmetry"]
    lines = [f"{'To refine':12} use the map as the reference in RELION or cryoSPARC"]
    if re.fullmatch(r"D\d*[13579]", symmetry):
        lines.append(
            f"  cryoSPARC has a two-fold of {symmetry} on y, and this map has it on x, as RELION "
            "does. For cryoSPARC, turn it by 90° about z first"
        )
    if particles is None:
        return [
            *lines,
            "  Moments name no particles, so there is no command to print. Start a 3D "
            f"auto-refinement of them with symmetry {symmetry}, a low-pass of "
            f"{_start_angstrom(record):.0f} Å, and the reference not on an absolute greyscale",
        ]
    if (particles.boxes % 2).any():
        return [*lines, "  RELION needs an even box: extract the particles again in one"]
    listed = folder / listing if listing else Path(particles.name)
    return [
        *lines,
        *_relion_steps(record, folder, particles, listed),
        *_sorting_steps(record, folder),
    ]


def path_warnings(particles: Particles, *files: Path) -> list[str]:
    """Say which of these files, or of the particles' stacks, RELION could not open by that name."""
    names = {
        str(file): unusable_characters(str(file)) or "':'" * (":" in str(file)) for file in files
    }
    if isinstance(particles.source, StackImages):
        names |= {name: unusable_characters(name) for name in particles.source.relion_stacks()}
    return [
        f"  RELION cannot take the {characters} in {name!r}. Rename that file or folder, or link "
        "to it, and mend its name wherever it is given"
        for name, characters in names.items()
        if characters
    ][:1]


def _sorting_steps(record: Record, folder: Path) -> list[str]:
    if not (record["sites"] and record["found"]["poses"]):
        return []
    return [
        f"{'To sort':12} give every particle a pose, and pick out those with the difference",
        _command("oe assign", folder, "-o", folder / "sorted.star"),
    ]


def _relion_steps(record: Record, folder: Path, particles: Particles, listed: Path) -> list[str]:
    found, reference, lines = record["found"], folder / "map.mrc", []
    if isinstance(particles.source, StackImages) and any(
        stack.header.dtype.char == "e" for stack in particles.source.stacks
    ):
        lines.append("  The stacks are float16, which RELION reads from version 4")
    lines += _normalising(particles, found["radius_angstrom"])
    if found["polarity"] == "dark":
        inverted = folder / "inverted.mrc"
        lines += [
            "  The particles are dark, so invert the map to match. RELION's map is then dark too",
            _command("relion_image_handler --i", reference, "--multiply_constant -1 --o", inverted),
        ]
        reference = inverted
    lines += path_warnings(particles, listed, reference)
    words: list[str | Path] = [
        *("mpirun -n 3 relion_refine_mpi --i", listed),
        *("--ref", reference, "--o", folder / "refine"),
        f"--sym {record['configuration']['symmetry']}",
        f"--ini_high {_start_angstrom(record):.0f} --firstiter_cc",
        f"--particle_diameter {2 * found['radius_angstrom']:.0f}",
        *_image_options(particles, record["inputs"]["ctf_state"]),
    ]
    return [*lines, " \\\n    ".join([_command(*words), *_GOLD_STANDARD])]


def _normalising(particles: Particles, radius_angstrom: float) -> list[str]:
    """RELION takes the images' scale on trust, and makes a poor map if it is not its own."""
    sample = particles.sample(_BACKGROUND_SAMPLE)
    sample = sample[sample.batches(_BACKGROUND_SAMPLE)[0]]
    radius = min(round(radius_angstrom / sample.pixel_size_angstrom), sample.box // 2 - 1)
    background = sample.images()[:, distances(*[centred_axis(sample.box)] * 2) > radius]
    mean, deviation = np.median(background.mean(axis=1)), np.median(background.std(axis=1))
    if 1 / _SCALE_TOLERANCE <= deviation <= _SCALE_TOLERANCE and abs(mean) <= deviation / 2:
        return []
    return [
        f"  The images' background has mean {mean:.3g} and deviation {deviation:.3g}, and RELION "
        "needs 0 and 1. First extract them in RELION, or replace each stack by what this writes:",
        f"  relion_preprocess --operate_on STACK:mrcs --norm --bg_radius {radius} "
        "--operate_out NEW.mrcs",
    ]


def _image_options(particles: Particles, ctf_state: str) -> Iterable[str]:
    if particles.ctf is not None:
        yield "--ctf --ctf_corrected_ref"
        if ctf_state == "phase-flipped":
            yield "--ctf_phase_flipped"
    if np.ptp(particles.boxes) or np.ptp(particles.pixel_sizes_angstrom):
        yield "--trust_ref_size"  # The first optics group's grid may not be the map's.


def _start_angstrom(record: Record) -> float:
    return max(_FINEST_START_ANGSTROM, 1.5 * float(record["found"]["resolution_angstrom"]))


def _command(*words: str | Path) -> str:
    return "  " + " ".join(shlex.quote(str(w)) if isinstance(w, Path) else w for w in words)
