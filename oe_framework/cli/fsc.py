"""Print the Fourier shell correlation of two maps."""

import argparse
import logging
from pathlib import Path

NAME = "fsc"
_LOWEST_THRESHOLD = 0.143


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", type=Path, metavar="A", help="an MRC map")
    parser.add_argument("second", type=Path, metavar="B", help="another, on the same grid")
    parser.add_argument("--mask", type=Path, metavar="M", help="multiply both by this map first")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the curve: .png, .svg or .pdf"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the plot if it is there")


def run(options: argparse.Namespace) -> None:
    from oe_framework.data.fsc import fsc
    from oe_framework.io.mrc import is_ours, read_map

    curve = fsc(
        read_map(options.first), read_map(options.second), options.mask and read_map(options.mask)
    )
    paths = options.first, options.second
    are_halves = all("half" in path.name for path in paths)
    if all(map(is_ours, paths)) and (are_halves or curve.values[1:].min() > _LOWEST_THRESHOLD):
        logging.getLogger("oe_framework").warning(
            "the maps of a run, its half maps too, share the homolog, so their FSC is no "
            "resolution. Subtract homolog.mrc from each, or see half_set_fsc in run.json"
        )
    if options.plot:
        from oe_framework.report.plots import save_fsc

        save_fsc(options.plot, curve, overwrite=options.overwrite)
    print("shell  frequency (1/Å)  resolution (Å)        FSC")
    for shell in range(1, len(curve.values)):
        k = curve.frequencies[shell]
        print(f"{shell:5}  {k:15.6f}  {1 / k:14.2f}  {curve.values[shell]:9.6f}")
    for threshold in (0.5, _LOWEST_THRESHOLD):
        resolution = curve.resolution_angstrom(threshold)
        print(
            f"Resolution at FSC {threshold}: "
            + (f"{resolution:.2f} Å" if resolution else "never reached")
        )
