"""The `oe` command. Each module parses and prints; the work is imported only when it runs."""

import argparse
import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from oe_framework._version import VERSION
from oe_framework.cli import (
    assign,
    benchmark,
    compare,
    demo,
    fsc,
    listing,
    merge,
    moments,
    rank,
    reconstruct,
    relion,
    reproduce,
    simulate,
)
from oe_framework.cli.options import Parser
from oe_framework.cli.printing import printing
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import guarding_inputs
from oe_framework.runtime.memory import keep_freed_memory

_COMMANDS = (
    *(demo, reconstruct, assign, compare, moments, merge, rank, fsc),
    *(simulate, benchmark, reproduce, listing),
)
# By the option that a command must have, for the advice to be of any use.
_LESS_MEMORY = {
    "resolution_angstrom": "a coarser --resolution",
    "count": "a smaller -n",
    "box": "a smaller --box",
    "threads": "fewer --threads",
}


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="oe",
        description="Where cryo-EM particles differ from a known structure, and which of them do.",
        epilog="Start with `oe demo`. Lengths are in Å. As a RELION External job, give `oe` as "
        "the executable.",
    )
    parser.add_argument("--version", action="version", version=f"oe_framework {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(module.NAME, help=summary, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 2 for a user's mistake and 130 if interrupted."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if "numpy" not in sys.modules:  # Otherwise we are a guest in another program.
        # We run our own threads. Left alone, these libraries start one for every core on import.
        for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ[name] = "1"
        gc.set_threshold(400_000)  # Imports and STAR rows make many objects, and no cycles.
        atexit.register(gc.freeze)  # Or Python searches them all once more before it leaves.
        keep_freed_memory()
        sys.setswitchinterval(2e-4)  # Or a thread of plain Python starves those that call NumPy.
    with printing() as stdout:
        status = _run(arguments)
        stdout.flush()
        if status or stdout.failure is None:
            return status
        if isinstance(stdout.failure, BrokenPipeError):  # As under `oe list | head`.
            return 141
        return _error(
            f"cannot write to the standard output ({stdout.failure.strerror}). The command "
            "finished, and any files of its result are whole"
        )


def _run(arguments: list[str]) -> int:
    options = argparse.Namespace()
    try:
        with _stopping_gently(), guarding_inputs():
            if relion.is_external_job(arguments):
                relion.run(arguments)
            else:
                options = build_parser().parse_args(arguments or ["--help"])
                options.run(options)
    except InputError as error:
        return _error(str(error))
    except MemoryError:
        remedies = [text for name, text in _LESS_MEMORY.items() if name in options]
        return _error(f"out of memory. Give {', or '.join([*remedies, 'the job more of it'])}")
    except KeyboardInterrupt:
        print("oe: stopped. The same command resumes from the last checkpoint", file=sys.stderr)
        return 130
    return 0


def _error(message: str) -> int:
    print(f"oe: error: {message}", file=sys.stderr)
    return 2


@contextmanager
def _stopping_gently() -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, so that a checkpoint is saved and scratch files go."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
