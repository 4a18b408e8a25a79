"""Give every particle of a run a pose and a class.

The classes are 1 like the homolog, 2 with the difference, and 3 neither: empty or junk.
"""

import argparse
import shlex
from pathlib import Path

from oe_framework.cli import options as shared

NAME = "assign"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="RUN_DIR", help="what `oe reconstruct` wrote")
    shared.add_output(parser, "FILE.star", "the particles, for RELION")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="sort on this Dask cluster")
    shared.add_threads(parser)


def run(options: argparse.Namespace) -> None:
    from oe_framework.assignment import assign, particles_of_run
    from oe_framework.results.handover import path_warnings
    from oe_framework.runtime.files import check_writable

    output, particles = options.output, particles_of_run(options.folder)
    check_writable(output, overwrite=options.overwrite)
    with shared.checkpoint(output.with_name(f"{output.name}.checkpoint.npz")) as checkpoint:
        with shared.cluster(options.scheduler) as client:
            found = assign(
                options.folder,
                particles,
                executor=client,
                checkpoint=checkpoint,
                threads=options.threads,
                progress=True,
            )
        found.save(output, overwrite=options.overwrite)
    names = "like the homolog", "with the difference", "empty or junk"
    for number, (name, count) in enumerate(zip(names, found.counts(), strict=True), start=1):
        print(f"Class {number}      {count:,} {name} ({count / len(found.classes):.0%})")
    print(f"{'Particles':12} {output}")
    wanted = 2 if found.counts()[1] else 1
    chosen = output.with_name(f"{output.stem}_class_{wanted}.star")
    print(f"{'To select':12} a class for refinement, with the run's map.mrc as its reference")
    for line in path_warnings(found.particles, output):
        print(line)
    print(
        f"  relion_star_handler --i {shlex.quote(str(output))} --o {shlex.quote(str(chosen))} "
        f"--select rlnClassNumber --minval {wanted} --maxval {wanted}"
    )
