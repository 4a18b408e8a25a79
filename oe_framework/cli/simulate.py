"""Simulate particles of a map, a model or a made-up molecule."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from oe_framework.cli import options as shared
from oe_framework.runtime.errors import InputError

if TYPE_CHECKING:
    from oe_framework import Symmetry, Volume

NAME = "simulate"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    share, size = shared.number(float, 0, 1), shared.number(float, 0, 1e6)
    add = parser.add_argument
    add(
        "molecule",
        type=Path,
        nargs="?",
        metavar="MOLECULE",
        help="a map or model; default: a made-up one, with a homolog that lacks a domain",
    )
    shared.add_output(parser, "DIR", "the folder for particles.star, its stacks and truth.mrc")
    add(
        "--symmetry",
        default="C1",
        metavar="GROUP",
        help="the molecule is put on this group's axes (default: C1)",
    )
    add(
        "-n",
        "--count",
        type=shared.number(int, 1, 1e15),
        default=5000,
        metavar="N",
        help="default: 5000",
    )
    add("--box", type=shared.number(int, 16, 512), default=64, metavar="PX", help="default: 64")
    add(
        "--pixel-size",
        type=shared.number(float, 0.1, 100),
        metavar="Å",
        help="default: so that the molecule fits",
    )
    add(
        "--snr",
        type=shared.number(float, 0, above=True),
        default=0.1,
        help="per pixel; inf for no noise (default: 0.1)",
    )
    add(
        "--defocus",
        type=size,
        nargs=2,
        default=(10_000.0, 25_000.0),
        metavar=("LEAST", "MOST"),
        help="in Å (default: 10000 25000)",
    )
    add(
        "--defocus-groups",
        type=shared.number(int, 0),
        default=0,
        metavar="N",
        help="default: a defocus for each particle",
    )
    add("--no-ctf", action="store_true", help="apply no CTF")
    add("--astigmatism", type=size, default=0.0, metavar="Å", help="the largest (U − V)/2")
    add(
        "--phase-shift",
        type=shared.number(float, -360, 360),
        default=0.0,
        metavar="DEGREES",
        help="of a phase plate",
    )
    add(
        "--centring-error",
        type=size,
        default=0.0,
        metavar="Å",
        help="unrecorded shifts, along each axis",
    )
    add(
        "--preferred-views",
        type=share,
        default=0.0,
        metavar="SHARE",
        help="the share of top and side views",
    )
    add("--coloured-noise", action="store_true", help="more noise at low frequency")
    add("--junk", type=share, default=0.0, metavar="SHARE", help="the share of empty picks and ice")
    add(
        "--crowding",
        type=shared.number(float, 0, 0.8),
        default=0.0,
        metavar="SHARE",
        help="cut boxes from micrographs that particles cover this far; 0.7 is close-packed",
    )
    add(
        "--occupancy",
        type=share,
        metavar="SHARE",
        help="make a mixture: this share of the copies has the domain, or the part under --omit",
    )
    add("--together", action="store_true", help="the copies of one particle fill together")
    add("--with-angles", action="store_true", help="write the true angles too")
    add("--seed", type=shared.number(int, 0), default=0, metavar="N")
    shared.add_threads(parser)
    shared.add_homolog_options(parser)


def run(options: argparse.Namespace) -> None:
    from oe_framework.maths.symmetry import as_symmetry
    from oe_framework.runtime.files import check_space
    from oe_framework.runtime.parallel import running
    from oe_framework.simulation import Microscope, copies_of, phantom

    symmetry, folder = as_symmetry(options.symmetry), options.output
    check_space(folder, 4 * options.count * options.box**2, f"-n {options.count}")
    microscope = Microscope(
        snr=options.snr,
        defocus_angstrom=None if options.no_ctf else (min(options.defocus), max(options.defocus)),
        defocus_groups=options.defocus_groups,
        astigmatism_angstrom=options.astigmatism,
        phase_shift_degrees=options.phase_shift,
        centring_error_angstrom=options.centring_error,
        preferred_views=options.preferred_views,
        coloured_noise=options.coloured_noise,
        junk=options.junk,
        crowding=options.crowding,
    )
    with running(threads=options.threads, progress=True):
        homolog: Volume | None
        if options.molecule is None:
            voxel = options.pixel_size or 224 / options.box
            truth, homolog = phantom(
                symmetry, box=options.box, voxel_size_angstrom=voxel, seed=options.seed
            )
        else:
            truth, homolog = _given(options, symmetry)
        parts, occupancy = [], 1.0 if options.occupancy is None else options.occupancy
        if homolog is not None and occupancy < 1:
            parts = copies_of(truth, homolog, "C1" if options.together else symmetry)
        simulation = microscope.simulate(
            truth, options.count, seed=options.seed, parts=parts, occupancy=occupancy
        )
        simulation.save(
            folder, homolog=homolog, with_angles=options.with_angles, overwrite=options.overwrite
        )
    print(
        f"{'Particles':12} {folder / 'particles.star'}: {options.count:,} images of {options.box} "
        f"px at {truth.voxel_size_angstrom:g} Å"
    )
    print(f"{'Truth':12} {folder / 'truth.mrc'}")
    if homolog is not None:
        print(f"{'Homolog':12} {folder / 'homolog.mrc'}")


def _given(options: argparse.Namespace, symmetry: "Symmetry") -> tuple["Volume", "Volume | None"]:
    """Return the molecule on the group's axes. For a mixture, also return it less its part."""
    from oe_framework.data.homolog import Homolog

    is_mixture = options.occupancy is not None
    if is_mixture and not options.omit:
        raise InputError(f"{options.molecule}: name the part that comes and goes, with --omit")
    whole = argparse.Namespace(**{**vars(options), "omit": ()}) if is_mixture else options
    known = Homolog.measure(
        shared.with_its_warnings(shared.homolog(options.molecule, whole)), symmetry
    )
    voxel = options.pixel_size or round(3 * known.radius_angstrom / options.box, 2)

    def placed(each: Homolog) -> "Volume":
        return each.volume.resampled(options.box, voxel, each.centre_angstrom).rotated(
            each.rotation
        )

    if not is_mixture:
        return placed(known), None
    return placed(known), placed(known.with_map(shared.homolog(options.molecule, options)))
