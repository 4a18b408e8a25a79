"""Add up the moments of separate sets of particles."""

import argparse
from pathlib import Path

from oe_framework.cli import options as shared

NAME = "merge"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "parts", type=Path, nargs="+", metavar="PART.npz", help="files from `oe moments`"
    )
    shared.add_output(parser, "FILE.npz", "where to write their sum")


def run(options: argparse.Namespace) -> None:
    import attrs

    from oe_framework.covariance import Moments

    total = Moments.load(options.parts[0])
    for path in options.parts[1:]:
        # From here on, a clash is with some earlier part, not always with the first.
        total = attrs.evolve(total + Moments.load(path), path=Path(f"the parts up to {path}"))
    total.save(options.output, overwrite=options.overwrite)
    print(
        f"{'Moments':12} {options.output}: {total.count:,} images from {len(options.parts)} parts"
    )
