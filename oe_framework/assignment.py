"""The front door for sorting particles under the map of a run."""

from pathlib import Path

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.io.export import format_subset
from oe_framework.maths.arrays import Array
from oe_framework.results.record import RunRecord
from oe_framework.results.result import Result
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike, writing
from oe_framework.runtime.parallel import Submitter, running


@attrs.frozen(kw_only=True, eq=False)
class Assignment:
    """Every particle's pose and class, in the frame of the run's map.

    Attributes:
        particles: in the order given, with their new `angles_degrees` and `origins_angstrom`.
        classes: (n,) 1 like the homolog, 2 with the difference, 3 neither: empty or junk.
    """

    particles: Particles = attrs.field(repr=False)
    classes: Array

    def counts(self) -> tuple[int, int, int]:
        """Return how many particles are in each class."""
        like, different, neither = np.bincount(self.classes, minlength=4)[1:].tolist()
        return like, different, neither

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a STAR file for RELION 3.1 or later, with all of the input's columns."""
        angles, classes = self.particles.angles_degrees, {"rlnClassNumber": self.classes}
        text = format_subset(self.particles, angles_degrees=angles, extra_columns=classes)
        if text is None:
            raise InputError(f"{path}: the images are in memory, so no STAR file could name them")
        with writing(Path(path), overwrite=overwrite) as scratch:
            scratch.write_text(text, encoding="utf-8", errors="surrogateescape")


def particles_of_run(folder: Path) -> Particles:
    """Read all that `assign` needs of a saved run, and return its particles."""
    from oe_framework.pipeline.sorting import Reference, recorded_particles

    reference = Reference.load(folder)
    return recorded_particles(reference.record, reference.name)


def assign(
    run: Result | PathLike,
    particles: Particles | None = None,
    *,
    executor: Submitter | None = None,
    checkpoint: PathLike | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Assignment:
    """Give every particle a pose and a class.

    Args:
        run: a result, or the folder that one was saved in.
        particles: by default the run's own, read again from their file.
        executor: a Dask `Client` or any `concurrent.futures` executor, to sort on.
        checkpoint: a file in which progress is saved, and from which the sorting resumes.
    """
    # This loads the compiled loops, which the package's other users need not wait for.
    from oe_framework.pipeline.sorting import Reference, assign_all, recorded_particles

    if isinstance(run, Result):
        record = RunRecord.of(run.record, "the result")
        reference = Reference("the result", record, run.homolog, run.difference)
    else:
        reference = Reference.load(Path(run))
    if particles is None:
        particles = recorded_particles(reference.record, reference.name)
    with running(threads=threads, progress=progress):
        found = assign_all(
            reference, particles, executor, None if checkpoint is None else Path(checkpoint)
        )
    return Assignment(particles=found.particles, classes=found.classes)
