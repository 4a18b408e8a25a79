"""Make a map from particles and a homolog."""

import argparse
import itertools
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from oe_framework.cli import options as shared
from oe_framework.cli.printing import findings
from oe_framework.cli.replay import with_recorded_inputs

if TYPE_CHECKING:
    from oe_framework import Result

NAME = "reconstruct"
CHECKPOINT = "checkpoint.npz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles_or_moments(parser)
    parser.add_argument(
        "homolog", type=Path, metavar="HOMOLOG", help="an MRC map, or a PDB or mmCIF model"
    )
    shared.add_output(parser, "DIR", "the folder for the result")
    add_settings(parser)


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-v", "--verbose", action="store_true", help="print what each stage finds, as it runs"
    )
    add = parser.add_argument_group("method (see `oe list`)").add_argument
    add(
        "--estimator",
        action="append",
        metavar="NAME[:SETTING=VALUE]",
        help="default: local-fit; repeatable",
    )
    add("--basis", metavar="NAME")
    add(
        "--autocorrelation",
        metavar="NAME",
        help="default: fitted for local-fit, kam for the paper's estimators",
    )
    add(
        "--diameter",
        dest="diameter_angstrom",
        type=shared.LENGTH,
        metavar="Å",
        help="default: from the data",
    )
    add("--polarity", choices=["bright", "dark"], help="default: from the data")
    add(
        "--recentre",
        action=argparse.BooleanOptionalAction,
        help="centre and clean raw picks; default: if they need it",
    )
    add(
        "--poses",
        action=argparse.BooleanOptionalAction,
        help="finish with poses on a sample; default: for local-fit",
    )
    add(
        "--mask",
        type=Path,
        metavar="FILE",
        help="where to look for a difference; it must overlay the homolog",
    )
    shared.add_particle_options(parser)
    shared.add_homolog_options(parser)


def run(options: argparse.Namespace) -> "Result":
    from oe_framework.io.mrc import read_map
    from oe_framework.results.result import check_folder
    from oe_framework.runtime.files import check_space, check_writable

    options = with_recorded_inputs(options)
    reconstructor, folder = shared.reconstructor(options), options.output
    names = reconstructor.configuration()["estimator"]
    data, homolog = shared.particles_or_moments(options), shared.homolog(options.homolog, options)
    mask = options.mask and shared.with_its_warnings(read_map(options.mask))
    check_folder(folder, names, overwrite=options.overwrite)
    check_writable(folder / CHECKPOINT, overwrite=True)
    check_space(folder, 4 * data.box**3 * (6 + len(names)) + 5_000_000)
    with shared.cluster(options.scheduler) as client, findings(shown=options.verbose):
        result = reconstructor.run(
            data, homolog, mask=mask, executor=client, checkpoint=folder / CHECKPOINT
        )
    steps = result.save(folder, overwrite=options.overwrite, hand_over=data)
    (folder / CHECKPOINT).unlink(missing_ok=True)
    print_result(result, folder)
    for line in steps:
        print(line)
    return result


def print_result(result: "Result", folder: Path) -> None:
    from oe_framework.report.answer import advice

    trust = result.trust
    numbers = [f"Site {number}: " for number, _ in enumerate(result.sites, start=1)]
    answer = map("".join, itertools.zip_longest(numbers, result.record["answer"], fillvalue=""))
    cause = [trust.cause] if trust.cause else []
    print(f"Verdict: {trust.verdict.headline}", *cause, *answer, sep="\n  ")
    print("", advice(trust.verdict, result.sites), sep="\n  ")
    found = result.record["found"]
    print(
        f"\n{'Map':12} {folder / 'map.mrc'}: {found['particles']:,} images, "
        f"{found['resolution_angstrom']:.3g} Å"
    )
    print(
        f"{'Pictures':12} {folder / 'report.html'}, or: chimerax "
        f"{shlex.quote(str(folder / 'view.cxc'))}"
    )
