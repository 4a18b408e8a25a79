"""Run as a RELION External job. RELION calls `oe --o DIR --in_parts ... --in_3dref ...`."""

import argparse
import contextlib
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from oe_framework.cli import reconstruct
from oe_framework.cli.options import Parser
from oe_framework.runtime.errors import InputError

if TYPE_CHECKING:
    from oe_framework import Result

_ABORT = "RELION_JOB_ABORT_NOW"
_POLL_SECONDS = 0.25  # Prompt, and no burden even on a network disk.


def is_external_job(arguments: list[str]) -> bool:
    return "--o" in arguments and arguments[0].startswith("--")


def run(arguments: list[str]) -> None:
    """RELION follows a job by the marker file that it leaves, so leave one whatever happens."""
    parser = Parser(prog="oe", add_help=False)
    parser.add_argument("--o", type=Path, required=True)
    known, job = parser.parse_known_args(arguments)
    folder, outcome = known.o, "FAILURE"
    try:
        for marker in folder.glob("RELION_JOB_EXIT_*"):
            marker.unlink()
        with _stopping_at(folder / _ABORT):
            result = reconstruct.run(_translate(job, folder))
        _write_nodes(folder, result)
        outcome = "SUCCESS"
    except KeyboardInterrupt:
        outcome = "ABORTED"
        raise
    finally:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"RELION_JOB_EXIT_{outcome}").touch()
            (folder / _ABORT).unlink(missing_ok=True)  # It would stop the next attempt too.


@contextlib.contextmanager
def _stopping_at(request: Path) -> Iterator[None]:
    """Stop as for Ctrl-C once the file `request` appears, which is how RELION aborts a job."""
    if request.exists():
        raise KeyboardInterrupt
    done, main = threading.Event(), threading.get_ident()

    def watch() -> None:
        while not done.wait(_POLL_SECONDS):
            if request.exists():
                signal.pthread_kill(main, signal.SIGTERM)
                return

    watcher = threading.Thread(target=watch, daemon=True)
    if threading.current_thread() is threading.main_thread():  # No other thread gets signals.
        watcher.start()
    try:
        yield
    finally:
        done.set()
        if watcher.is_alive():
            watcher.join()
    if request.exists():
        raise KeyboardInterrupt


def _write_nodes(folder: Path, result: "Result") -> None:
    """List the outputs for the next job. RELION 3.1 reads the number, and later ones the label."""
    from oe_framework.io.star import format_star
    from oe_framework.results.result import LISTINGS
    from oe_framework.runtime.files import writing
    from oe_framework.runtime.text import write_text

    nodes = [("map.mrc", 6, "DensityMap.mrc")]
    listings = (name for name in LISTINGS if (folder / name).exists())
    nodes += [(name, 3, _particles_label()) for name in listings]
    columns = {
        "rlnPipeLineNodeName": [str(folder / name) for name, _, _ in nodes],
        "rlnPipeLineNodeType": [number for _, number, _ in nodes],
        "rlnPipeLineNodeTypeLabel": [label for _, _, label in nodes],
    }
    with writing(folder / "RELION_OUTPUT_NODES.star", overwrite=True) as scratch:
        write_text(scratch, format_star({"output_nodes": columns}))


def _particles_label() -> str:
    """RELION 5 renamed this kind of node, so go by what the project's own nodes are called."""
    with contextlib.suppress(OSError):
        if b"ParticlesData." in Path("default_pipeline.star").read_bytes():
            return "ParticlesData.star"
    return "ParticleGroupMetadata.star"


def _translate(job: list[str], folder: Path) -> argparse.Namespace:
    """Turn RELION's words into those of `oe reconstruct`."""
    parser = Parser(prog="oe reconstruct")
    parser.add_argument("--in_parts", dest="particles", type=Path)
    parser.add_argument("--in_3dref", dest="homolog", type=Path)
    parser.add_argument("--in_mask", dest="mask", type=Path)
    parser.add_argument("--j", dest="threads", type=int)
    parser.add_argument("--pipeline_control")
    reconstruct.add_settings(parser)
    options = parser.parse_args(job)
    if options.particles is None or options.homolog is None:
        raise InputError(
            "the job needs input particles and an input 3D reference, the homolog. Set both"
        )
    options.output, options.overwrite = folder, True  # RELION asks before it reuses a job's folder.
    return options
