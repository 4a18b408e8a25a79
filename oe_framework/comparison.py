"""The front door for comparing samples of one target."""

import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path

import attrs

from oe_framework.analysis.verdict import Verdict
from oe_framework.data.digest import signature
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.io.records import read_run
from oe_framework.reconstructor import Reconstructor
from oe_framework.results.result import Result, check_folder
from oe_framework.results.screen import FILES, Sample, Screen
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike, check_writable, writing
from oe_framework.runtime.parallel import Submitter, running

_ALONE = "alone"  # Within a sample's folder: its run by itself.
_MARK = "finished.txt"  # It holds the signature of the inputs that a folder was made from.

_log = logging.getLogger("oe_framework")


def compare(
    samples: Sequence[Particles],
    homolog: Volume,
    folder: PathLike,
    *,
    reconstructor: Reconstructor | None = None,
    control: int | None = None,
    executor: Submitter | None = None,
    overwrite: bool = False,
) -> Screen:
    """Find the sites in any of the samples, and measure each one's occupancy in them all.

    Each sample is saved in `folder` as it is done, so the same call resumes after a kill.

    Args:
        reconstructor: the symmetry and any other settings. Poses are always refined.
        control: the number, from 1, of a sample without ligand. What it shows is listed apart.
    """
    # This loads the compiled loops, which the package's other users need not wait for.
    from oe_framework.workflows.shared_sites import measured, shared_sites

    folder, given = Path(folder), reconstructor or Reconstructor()
    reconstructor = attrs.evolve(given, poses=True, recentre=bool(given.recentre))
    if len(samples) < 2:
        raise InputError("at least two samples are needed")
    if control is not None and not 1 <= control <= len(samples):
        raise InputError(
            f"the control must be a sample's number, 1 to {len(samples)}; got {control}"
        )
    places = [folder / f"sample_{number}" for number in range(1, len(samples) + 1)]
    settings = reconstructor.configuration()
    marks = [
        signature(each, settings, homolog.data, homolog.voxel_size_angstrom) for each in samples
    ]
    for name in FILES:
        check_writable(folder / name, overwrite=overwrite)
    for place in (*places, *(each / _ALONE for each in places)):
        check_folder(place, settings["estimator"], overwrite=overwrite or (place / _MARK).exists())

    troubles = [
        _run_alone(reconstructor, each, homolog, place / _ALONE, mark, executor)
        for each, place, mark in zip(samples, places, marks, strict=True)
    ]
    if all(troubles):
        raise InputError(f"no sample could be used. {samples[0].name}: {troubles[0]}")
    usable = [index for index, trouble in enumerate(troubles) if not trouble]
    with running(threads=reconstructor.threads, progress=reconstructor.progress):
        shapes = shared_sites((index, Result.load(places[index] / _ALONE)) for index in usable)
        for index in usable:
            place, mark = places[index], signature(samples[index], marks)
            if not _is_done(place, mark):
                _log.info("%-12s %s", "Measuring", samples[index].name)
                alone = Result.load(place / _ALONE)
                _save(measured(alone, samples[index], shapes) if shapes else alone, place, mark)

    screen = Screen(
        samples=tuple(map(Sample.read, samples, places, troubles)),
        sites=tuple(shape.site for shape in shapes),
        control=control,
    )
    screen.save(
        folder, Result.load(places[shapes[0].sample if shapes else usable[0]]), overwrite=overwrite
    )
    return screen


def _run_alone(
    reconstructor: Reconstructor,
    particles: Particles,
    homolog: Volume,
    place: Path,
    mark: str,
    executor: Submitter | None,
) -> str | None:
    """Return what keeps the sample out of the comparison, if anything does."""
    if not _is_done(place, mark):
        checkpoint = place / "checkpoint.npz"
        try:
            result = reconstructor.run(particles, homolog, executor=executor, checkpoint=checkpoint)
        except InputError as error:
            return str(error)
        _save(result, place, mark, particles)
        checkpoint.unlink(missing_ok=True)
    record = read_run(place)
    verdict, cause = Verdict(record["verdict"]), record["trust"]["cause"]
    if verdict.is_believed and record["found"]["poses"]:
        return None
    headline = verdict.headline if verdict is Verdict.DOES_NOT_FIT else ""
    return f"{headline} {cause or 'Its images could not be given poses.'}".strip()


def _is_done(place: Path, mark: str) -> bool:
    with contextlib.suppress(OSError):
        return (place / _MARK).read_bytes() == mark.encode() and (place / "run.json").exists()
    return False


def _save(result: Result, place: Path, mark: str, particles: Particles | None = None) -> None:
    """An empty mark comes first. It claims the folder, should we be killed in between."""
    _write_mark(place, "")
    result.save(place, overwrite=True, hand_over=particles)
    _write_mark(place, mark)


def _write_mark(place: Path, mark: str) -> None:
    with writing(place / _MARK, overwrite=True) as scratch:
        scratch.write_text(mark, encoding="utf-8")
