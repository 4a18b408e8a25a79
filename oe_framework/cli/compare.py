"""Compare samples of one target: find the sites in any, and measure their occupancy in all."""

import argparse
from pathlib import Path

from oe_framework.cli import options as shared

NAME = "compare"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("samples", type=Path, nargs="+", metavar="PARTICLES", help="a file for each sample")
    add("--homolog", type=Path, required=True, metavar="FILE", help="a map or a model")
    shared.add_output(parser, "DIR", "the folder for occupancy.csv, the report and the samples")
    add("--control", type=shared.COUNT, metavar="N", help="the sample without ligand, from 1")
    shared.add_particle_options(parser)
    shared.add_homolog_options(parser)


def run(options: argparse.Namespace) -> None:
    from oe_framework import compare, read_particles
    from oe_framework.runtime.text import aligned

    reconstructor, folder = shared.reconstructor(options), options.output
    samples = [read_particles(path, **shared.reading_options(options)) for path in options.samples]
    homolog = shared.homolog(options.homolog, options)
    with shared.cluster(options.scheduler) as client:
        screen = compare(
            samples,
            homolog,
            folder,
            reconstructor=reconstructor,
            control=options.control,
            executor=client,
            overwrite=options.overwrite,
        )
    print("", *screen.sentences(), "", *aligned(screen.table()), "", sep="\n")
    print(f"{'Table':12} {folder / 'occupancy.csv'}")
    print(f"{'Pictures':12} {folder / 'report.html'}")
    print(f"{'To sort':12} give one of the folders {folder / 'sample_N'} to `oe assign`")
