"""Compare estimators, or any other parts, on simulated problems with a known truth.

Each part may be given several times, and every combination is run. See `oe list` for the names.
"""

import argparse
import itertools

from oe_framework.cli import options as shared

NAME = "benchmark"
_ESTIMATORS = "least-squares", "twicing", "anisotropic-twicing", "local-fit"
_OTHER_PARTS = "basis", "covariance", "autocorrelation"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    shared.add_output(parser, "DIR", "the folder for errors.csv, benchmark.png and benchmark.txt")
    add("--estimator", action="append", metavar="NAME", help=f"default: {', '.join(_ESTIMATORS)}")
    for kind in _OTHER_PARTS:
        add(f"--{kind}", action="append", metavar="NAME")
    add("--seed", type=shared.number(int, 0), default=1, help="of the molecules and the noise")
    add("--repeats", type=shared.number(int, 1), default=1, metavar="N", help="seeds to a problem")
    shared.add_threads(parser)


def run(options: argparse.Namespace) -> None:
    from oe_framework import Reconstructor
    from oe_framework.experiments.benchmark import exhibit, format_rows, measure
    from oe_framework.runtime.files import check_writable
    from oe_framework.runtime.parallel import running

    given = {kind: names for kind in _OTHER_PARTS if (names := getattr(options, kind))}
    reconstructors = [
        Reconstructor(
            estimator=options.estimator or _ESTIMATORS,
            threads=options.threads,
            **dict(zip(given, names, strict=True)),
        )
        for names in itertools.product(*map(dict.fromkeys, given.values()))
    ]
    for name in ("errors.csv", "benchmark.png", "benchmark.txt"):
        check_writable(options.output / name, overwrite=options.overwrite)
    with running(threads=options.threads, progress=True), shared.quietly():
        rows = measure(reconstructors, range(options.seed, options.seed + options.repeats))
    summary, table = exhibit(rows), {"errors.csv": format_rows(rows)}
    summary.save(options.output, NAME, table, overwrite=options.overwrite)
    print(f"{summary.text()}\nFigure: {options.output / NAME}.png")
