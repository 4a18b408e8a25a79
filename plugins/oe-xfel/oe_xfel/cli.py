"""Make a diffraction volume and a density from XFEL patterns and a homolog."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from oe_framework import InputError, Volume, read_homolog, write_map
from oe_xfel.cxi import read_cxi
from oe_xfel.reconstruction import reconstruct

_FILES = "density.mrc", "homolog.mrc", "intensity.mrc"


def _length(text: str) -> float:
    if not 0 < float(text) < 1e5:
        raise ValueError(text)
    return float(text)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="oe-xfel", description=__doc__, allow_abbrev=False)
    add = parser.add_subparsers(required=True).add_parser("reconstruct", help=__doc__).add_argument
    add("patterns", type=Path, help="a CXI file of photon counts")
    add("homolog", type=Path, help="an MRC map, or a PDB or mmCIF model")
    add("-o", "--output", type=Path, required=True, metavar="DIR")
    add("--resolution", type=_length, required=True, metavar="Å")
    add("--diameter", type=_length, metavar="Å", help="default: 1.3 times the homolog's")
    add("--estimator", default="least-squares", metavar="NAME", help="any in `oe list`")
    add("--symmetry", default="C1", metavar="GROUP", help="the homolog must be on RELION's axes")
    add("--overwrite", action="store_true")
    try:
        _run(parser.parse_args(argv))
    except InputError as error:
        print(f"oe-xfel: error: {error}", file=sys.stderr)
        return 2
    return 0


def _run(options: argparse.Namespace) -> None:
    paths = [options.output / name for name in _FILES]
    patterns, homolog = read_cxi(options.patterns), read_homolog(options.homolog)
    for path in filter(Path.exists, paths):
        if path.samefile(options.patterns) or path.samefile(options.homolog):
            raise InputError(f"{path}: that would replace an input. Choose another output")
        if not options.overwrite:
            raise InputError(f"{path} exists already. Choose another output, or add --overwrite")
    for text in homolog.warnings:
        print(f"oe-xfel: warning: {text}", file=sys.stderr)
    result = reconstruct(
        patterns,
        homolog,
        resolution_angstrom=options.resolution,
        diameter_angstrom=options.diameter,
        estimator=options.estimator,
        symmetry=options.symmetry,
    )
    # An MRC header has no reciprocal units, so the intensity's carries the density's voxel size.
    volumes = (
        result.density,
        result.homolog,
        Volume(result.intensity, result.density.voxel_size_angstrom),
    )
    for path, volume in zip(paths, volumes, strict=True):
        write_map(path, volume, overwrite=options.overwrite)
        print(path)
