"""Find a bound partner in simulated particles. It needs no files and takes seconds."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from oe_framework.cli import options as shared
from oe_framework.cli.printing import findings
from oe_framework.cli.reconstruct import print_result

if TYPE_CHECKING:
    import oe_framework as oe

NAME = "demo"
_ESTIMATORS = "local-fit", "anisotropic-twicing", "least-squares"
_PARTICLES, _BOX, _PIXEL_ANGSTROM, _RESOLUTION_ANGSTROM = 1000, 36, 4.5, 14
_BLUR_ANGSTROM, _OCCUPANCY = 3.0, 0.6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_output(
        parser, "DIR", "the folder for the data and the result (default: oe-demo)", "oe-demo"
    )
    shared.add_threads(parser)


def run(options: argparse.Namespace) -> None:
    from oe_framework import Reconstructor, Volume, map_error, read_homolog, read_particles
    from oe_framework.results.result import check_folder
    from oe_framework.runtime.parallel import running

    folder, data = options.output, options.output / "data"
    check_folder(folder, _ESTIMATORS, overwrite=options.overwrite)
    with running(threads=options.threads, progress=True), findings(shown=False):
        truth, homolog = _simulate(data, overwrite=options.overwrite)
        particles = read_particles(data / "particles.star")
        reconstructor = Reconstructor(
            symmetry="C4",
            estimator=_ESTIMATORS,
            resolution_angstrom=_RESOLUTION_ANGSTROM,
            poses=True,
            progress=True,
        )
        result = reconstructor.run(particles, read_homolog(data / "homolog.pdb"))
        result.save(folder, overwrite=options.overwrite, hand_over=particles)
    print_result(result, folder)
    print(
        "\nError against the truth, where the homolog's is 100%:\n  estimator             whole "
        "map      the partner"
    )
    # Without poses, an estimator can give only the mean of the mixture.
    mean = Volume(homolog.data + _OCCUPANCY * (truth.data - homolog.data), _PIXEL_ANGSTROM)
    for name, volume in result.maps.items():
        goal = truth if name == _ESTIMATORS[0] else mean
        score = map_error(volume, truth=goal, homolog=homolog, resolution_angstrom=15.0)
        print(f"  {name:20} {score.whole:10.0%} {score.subunit:16.0%}")
    print("\nOn your own files: oe reconstruct particles.star homolog.mrc --symmetry C4 -o out")


def _simulate(folder: Path, *, overwrite: bool) -> tuple["oe.Volume", "oe.Volume"]:
    """Write the particles and the homolog, and return the true map and the homolog's."""
    import numpy as np

    from oe_framework import Microscope, copies_of
    from oe_framework.data.atoms import density_of_points
    from oe_framework.data.model import KDA_PER_ATOMIC_NUMBER
    from oe_framework.runtime.files import writing
    from oe_framework.simulation.helices import ATOMIC_NUMBERS, channel_and_partner, format_pdb

    def density(chains: dict[str, np.ndarray]) -> "oe.Volume":
        atoms = np.concatenate(list(chains.values()))
        weights = np.tile(ATOMIC_NUMBERS, len(atoms))
        return density_of_points(
            atoms.reshape(-1, 3), weights, _BOX, _PIXEL_ANGSTROM, _BLUR_ANGSTROM
        )

    channel, partner = channel_and_partner()
    mass = len(partner["E"]) * sum(ATOMIC_NUMBERS) * KDA_PER_ATOMIC_NUMBER
    print(
        f"Simulating noisy picks of a made-up C4 channel. Of its subunits, {_OCCUPANCY:.0%} bind a "
        f"partner of {mass:.1f} kDa,\nwhich the homolog's atomic model lacks.\n"
    )
    truth, homolog = density(channel | partner), density(channel)
    microscope = Microscope(snr=0.3, centring_error_angstrom=1.5, junk=0.05)
    parts = copies_of(truth, homolog, "C4")
    simulation = microscope.simulate(truth, _PARTICLES, parts=parts, occupancy=_OCCUPANCY)
    simulation.save(folder, homolog=homolog, overwrite=overwrite)
    with writing(folder / "homolog.pdb", overwrite=overwrite) as scratch:
        scratch.write_text(format_pdb(channel), encoding="utf-8")
    return truth, homolog
