"""Make the pass over the images alone. The file then serves as PARTICLES."""

import argparse
import re
from pathlib import Path

from oe_framework.cli import options as shared
from oe_framework.cli.replay import with_recorded_inputs

NAME = "moments"


def _part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 1 to N")
    return int(match[1]), int(match[2])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "particles", type=Path, metavar="PARTICLES", help="a STAR or .cs file, or a stack"
    )
    shared.add_output(parser, "FILE.npz", "where to write the moments")
    parser.add_argument(
        "--part", type=_part, metavar="I/N", help="take the I-th of N parts, for `oe merge`"
    )
    shared.add_particle_options(parser)


def run(options: argparse.Namespace) -> None:
    from oe_framework.io.read import read_particles
    from oe_framework.runtime.files import check_space, check_writable

    options = with_recorded_inputs(options)
    reconstructor, output = shared.reconstructor(options), options.output
    particles = read_particles(options.particles, **shared.reading_options(options))
    check_writable(output, overwrite=options.overwrite)
    check_space(output.parent, 8 * len(particles) + 1_000_000)
    with shared.checkpoint(output.with_name(f"{output.name}.checkpoint")) as checkpoint:
        with shared.cluster(options.scheduler) as client:
            moments = reconstructor.moments(
                particles, part=options.part, executor=client, checkpoint=checkpoint
            )
        moments.save(output, overwrite=options.overwrite)
    print(f"{'Moments':12} {output}: {moments.count:,} images")
