"""Compute one of the paper's experiments, draw its figure, and set our numbers beside the paper's.

`all` runs every experiment that needs no file. For trpv1, give EMD-8117 and EMD-8118, or
`--molecule 3j5q.pdb --omit A --omit C --omit F --omit H`.
"""

import argparse
import importlib
from pathlib import Path
from typing import Any

from oe_framework.cli import options as shared
from oe_framework.runtime.errors import InputError

NAME = "reproduce"
_EXPERIMENTS = "cat", "bias-variance", "mickey", "trpv1", "views"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "name",
        choices=[*_EXPERIMENTS, "all"],
        metavar="NAME",
        help=f"{', '.join(_EXPERIMENTS)} or all",
    )
    shared.add_output(parser, "DIR", "the folder for NAME.png and NAME.txt")
    add(
        "--molecule",
        type=Path,
        metavar="FILE",
        help="a C4 map or model to simulate, for trpv1 or views",
    )
    add(
        "--homolog",
        type=Path,
        metavar="FILE",
        help="one that overlays it; default: the molecule, less --omit",
    )
    add(
        "-n",
        "--count",
        type=shared.number(int, 100, 1e15),
        metavar="N",
        help="images or runs; default: the paper's",
    )
    shared.add_threads(parser)
    shared.add_homolog_options(parser)


def run(options: argparse.Namespace) -> None:
    from oe_framework.runtime.files import check_writable
    from oe_framework.runtime.parallel import running

    names = [options.name]
    if options.name == "all":
        names = [name for name in _EXPERIMENTS if name != "trpv1" or options.molecule]
    files = _files(options)
    for name in names:
        for suffix in ("png", "txt"):
            check_writable(options.output / f"{name}.{suffix}", overwrite=options.overwrite)
    for name in names:
        experiment = importlib.import_module(f"oe_framework.experiments.{name.replace('-', '_')}")
        arguments = [*(files if name in ("trpv1", "views") else ())]
        if options.count and name != "cat":
            arguments.append(options.count)
        with running(threads=options.threads, progress=True), shared.quietly():
            outcome = experiment.run(*arguments)
        outcome.save(options.output, name, overwrite=options.overwrite)
        print(f"{outcome.text()}\nFigure: {options.output / name}.png\n")


def _files(options: argparse.Namespace) -> tuple[Any, Any]:
    from oe_framework.io.read import read_homolog

    if options.molecule is None and options.name != "trpv1":
        return None, None
    if options.molecule is None or not (options.homolog or options.omit):
        raise InputError(
            "this experiment needs two structures: --molecule emd_8117.map --homolog emd_8118.map, "
            "or --molecule 3j5q.pdb --omit A --omit C --omit F --omit H"
        )
    return read_homolog(options.molecule), shared.homolog(
        options.homolog or options.molecule, options
    )
