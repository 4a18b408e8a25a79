"""Options that several commands share, and what they turn into."""

import argparse
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import check_writable

if TYPE_CHECKING:
    from oe_framework import Moments, Particles, Reconstructor, Volume

_PARTICLE_OPTIONS = (
    *("data_root", "pixel_size_angstrom", "no_ctf", "phase_flipped", "trust_ctf_state"),
    *("classes", "optics_groups", "first"),
)


class Parser(argparse.ArgumentParser):
    """It reports a mistake as every other one is reported, and takes no abbreviations."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later release adds an option.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def number(
    kind: type, low: float, high: float = math.inf, *, above: bool = False
) -> Callable[[str], Any]:
    """Return an argparse type for numbers from `low` (or just `above` it) to `high`."""

    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high or (above and value == low):
            noun = "a whole number" if kind is int else "a number"
            limit = f" and up to {high:g}" if high < math.inf else ""
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {noun} {'above' if above else 'from'} {low:g}{limit}"
            )
        return value

    return parse


LENGTH, COUNT = number(float, 0, 1e5, above=True), number(int, 1)


def add_output(
    parser: argparse.ArgumentParser, metavar: str, text: str, default: str | None = None
) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar=metavar,
        help=text,
        required=not default,
        default=default,
    )
    parser.add_argument("--overwrite", action="store_true", help="replace what is there")


def add_threads(parser: Any) -> None:
    parser.add_argument(
        "--threads",
        type=number(int, 1, 4096),
        metavar="N",
        help="default: every core that we may use",
    )


def add_particles_or_moments(parser: argparse.ArgumentParser) -> None:
    text = "a STAR or .cs file, a stack, or moments.npz"
    parser.add_argument("particles", type=Path, metavar="PARTICLES", help=text)


def add_particle_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("particles").add_argument
    add("--data-root", type=Path, metavar="DIR", help="the folder that stack paths start from")
    add(
        "--pixel-size",
        dest="pixel_size_angstrom",
        type=LENGTH,
        metavar="Å",
        help="replaces the file's",
    )
    add("--no-ctf", action="store_true", help="the images have no CTF")
    add("--phase-flipped", action="store_true", help="the images were phase-flipped")
    add("--trust-ctf-state", action="store_true", help="do not test that on the images")
    add(
        "--class",
        dest="classes",
        type=int,
        action="append",
        metavar="N",
        help="keep this class; repeatable",
    )
    add(
        "--optics-group",
        dest="optics_groups",
        type=int,
        action="append",
        metavar="N",
        help="keep this group; repeatable",
    )
    add("--first", type=COUNT, metavar="N", help="keep the first N rows, for a quick look")
    add = parser.add_argument_group("the pass").add_argument
    add(
        "--resolution",
        dest="resolution_angstrom",
        type=LENGTH,
        metavar="Å",
        help="default: from the data, at best 10",
    )
    add(
        "--keep-outliers",
        dest="reject_outliers",
        action="store_false",
        default=None,
        help="use every image",
    )
    add(
        "--resample-views",
        action="store_true",
        default=None,
        help="thin out common views; needs angles",
    )
    add("--covariance", metavar="NAME", help="default: shrinkage")
    add("--symmetry", metavar="GROUP", help="C1 (default), Cn, Dn, T, O or I")
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="settings from a TOML file, or a run.json to repeat; options win",
    )
    add("--scheduler", metavar="ADDRESS", help="run the pass on this Dask cluster")
    add_threads(parser)


def add_homolog_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("homolog").add_argument
    add("--homolog-voxel-size", type=LENGTH, metavar="Å", help="replaces a map's own")
    add(
        "--assembly",
        metavar="ID",
        help="which of a model's assemblies, or none; default: the first",
    )
    add(
        "--omit",
        action="append",
        default=[],
        metavar="CHAIN[:FROM-TO]",
        help="leave out part of a model; * is every chain; repeatable",
    )
    add(
        "--min-plddt",
        type=number(float, 0, 100),
        metavar="N",
        help="drop a predicted model's doubtful residues",
    )


def reconstructor(options: argparse.Namespace) -> "Reconstructor":
    """Build it from --config, and then from every option that names one of its settings."""
    import attrs

    from oe_framework.reconstructor import Reconstructor

    base = Reconstructor.load(options.config) if options.config else Reconstructor()
    given = {name: getattr(options, name, None) for name in attrs.fields_dict(Reconstructor)}
    return attrs.evolve(base, progress=True, **{k: v for k, v in given.items() if v is not None})


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `read_particles` that the user gave."""
    return {name: value for name in _PARTICLE_OPTIONS if (value := getattr(options, name))}


def particles_or_moments(options: argparse.Namespace) -> "Particles | Moments":
    from oe_framework.covariance import Moments
    from oe_framework.io.kinds import Kind, kind_of
    from oe_framework.io.read import read_particles

    if kind_of(options.particles) is not Kind.ZIP:
        return read_particles(options.particles, **reading_options(options))
    if reading_options(options):
        raise InputError(
            f"{options.particles}: these are moments, so options about the images come too late. "
            "Give them to `oe moments`"
        )
    return Moments.load(options.particles)


def homolog(path: Path, options: argparse.Namespace) -> "Volume":
    from oe_framework.io.read import read_homolog

    given = {name: getattr(options, name) for name in ("assembly", "min_plddt")}
    voxel = options.homolog_voxel_size
    return read_homolog(path, voxel_size_angstrom=voxel, omit=options.omit or (), **given)


def with_its_warnings(volume: "Volume") -> "Volume":
    """Print what was odd in a file. A run does so for its homolog, and for no other."""
    for text in volume.warnings:
        logging.getLogger("oe_framework").warning("%s", text)
    return volume


@contextmanager
def quietly(package: str = "oe_framework") -> Iterator[None]:
    """Keep a package's log back, as for a run's findings where the data are our own."""
    logger = logging.getLogger(package)
    before = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(before)


@contextmanager
def checkpoint(path: Path) -> Iterator[Path]:
    """Yield where to keep the progress, and remove that file once the block has succeeded."""
    check_writable(path, overwrite=True)
    yield path
    path.unlink(missing_ok=True)


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """Yield a Dask client, or None if no address was given."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Check the address"
        ) from None
    try:
        yield client
    except KilledWorker:
        raise InputError(
            f"the workers at {address} keep dying. Check their memory limit and their logs"
        ) from None
    finally:
        # A scheduler that is gone cannot be told that we are leaving, and Dask logs tracebacks.
        with suppress(OSError), quietly("distributed"), quietly("distributed.client"):
            client.close(timeout=5)
