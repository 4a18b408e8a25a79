"""Give every particle of a run, or of a later file, a pose and a class.

The classes are 1 like the homolog, 2 with the difference, and 3 neither. The columns
oeSite1Copies, and so on, say how many copies of each site differ.
"""

import argparse
import shlex
from pathlib import Path

from oe_framework.cli import options as shared
from oe_framework.runtime.errors import InputError

NAME = "assign"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="RUN_DIR", help="what `oe reconstruct` wrote")
    shared.add_output(parser, "FILE.star", "the particles, for RELION")
    parser.add_argument(
        "--particles",
        type=Path,
        metavar="FILE",
        help="others of the same sample, such as later ones; default: the run's own",
    )
    parser.add_argument(
        "--data-root", type=Path, metavar="DIR", help="the folder that their stack paths start from"
    )
    choose, number = parser.add_mutually_exclusive_group().add_argument, shared.number(int, 1)
    choose("--state", type=number, metavar="N", help="only these, turned to match state_N.mrc")
    choose("--expand", type=number, metavar="SITE", help="a row for each copy, put in its mask")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="sort on this Dask cluster")
    shared.add_threads(parser)


def run(options: argparse.Namespace) -> None:
    from oe_framework.assignment import assign, particles_of_run
    from oe_framework.results.handover import path_warnings
    from oe_framework.runtime.files import check_writable

    output, folder = options.output, options.folder
    particles = particles_of_run(
        folder, options.state, options.expand, options.particles, options.data_root
    )
    check_writable(output, overwrite=options.overwrite)
    with shared.checkpoint(output.with_name(f"{output.name}.checkpoint.npz")) as checkpoint:
        with shared.cluster(options.scheduler) as client:
            found = assign(
                folder,
                particles,
                executor=client,
                checkpoint=checkpoint,
                threads=options.threads,
                progress=True,
            )
        if options.state:
            found = found.state(options.state)
        elif options.expand:
            found = found.expanded(options.expand)
        if not len(found.classes):
            raise InputError(f"{folder}: no particle is in that state, or holds the molecule")
        found.save(output, overwrite=options.overwrite)
    names = "like the homolog", "with the difference", "empty, junk or something else"
    for number, (name, count) in enumerate(zip(names, found.counts(), strict=True), start=1):
        print(f"Class {number}      {count:,} {name} ({count / len(found.classes):.0%})")
    print(f"{'Particles':12} {output}")
    for line in path_warnings(found.particles, output):
        print(line)
    if options.state:
        print(f"{'To refine':12} use C1, with the run's state_{options.state}.mrc as its reference")
        return
    wanted = 2 if found.counts()[1] else 1
    chosen = output.with_name(f"{output.stem}_class_{wanted}.star")
    mask = f"in C1, with site_{options.expand}_mask.mrc as its mask"
    how = mask if options.expand else "with the run's map.mrc as its reference"
    print(f"{'To select':12} a class for refinement, {how}")
    print(
        f"  relion_star_handler --i {shlex.quote(str(output))} --o {shlex.quote(str(chosen))} "
        f"--select rlnClassNumber --minval {wanted} --maxval {wanted}"
    )
