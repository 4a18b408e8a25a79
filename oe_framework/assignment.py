"""The front door for sorting particles under the map of a run."""

from collections.abc import Mapping
from pathlib import Path

import attrs
import numpy as np

from oe_framework.analysis.sites import State
from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass
from oe_framework.io.export import format_subset
from oe_framework.maths.angles import euler_angles, euler_matrices
from oe_framework.maths.arrays import Array
from oe_framework.maths.symmetry import Cosets
from oe_framework.results.record import RunRecord
from oe_framework.results.result import Result
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike, writing
from oe_framework.runtime.parallel import Submitter, running
from oe_framework.runtime.text import write_text


@attrs.frozen(kw_only=True, eq=False)
class Assignment:
    """Every particle's pose and class, in the frame of the run's map.

    Attributes:
        particles: in the order given, with their new `angles_degrees` and `origins_angstrom`.
        classes: (n,) 1 like the homolog, 2 with the difference, 3 neither: empty, junk or
            another molecule.
        patterns: by the number of each site whose occupancy is known, (n, copies) which differ.
    """

    particles: Particles = attrs.field(repr=False)
    classes: Array
    patterns: Mapping[int, Array] = attrs.field(factory=dict, repr=False)
    _record: RunRecord | None = attrs.field(default=None, repr=False)

    def counts(self) -> tuple[int, int, int]:
        """Return how many particles are in each class."""
        like, different, neither = np.bincount(self.classes, minlength=4)[1:].tolist()
        return like, different, neither

    def state(self, number: int) -> "Assignment":
        """Keep the particles of a state, each turned so that its pattern is that of the map."""
        wanted = _state(self._record, number).pattern
        cosets = {site: self._cosets(site) for site in self.patterns}
        turns = np.full(len(self.classes), -1)
        group = next(iter(cosets.values())).group
        for member in reversed(range(len(group))):
            matches = self.classes != ParticleClass.NEITHER
            for site, pattern in self.patterns.items():
                moved = pattern[:, cosets[site].moves[member]]
                matches &= (moved == wanted[site - 1][: moved.shape[1]]).all(axis=1)
            turns[matches] = member
        rows = np.flatnonzero(turns >= 0)
        return self._turned(rows, turns[rows])

    def expanded(self, site: int) -> "Assignment":
        """Give each particle a row for each copy of a site, which puts it in the site's mask.

        A row is in class 2 where that copy differs. Picks of class 3 are left out.
        """
        _check_counted(self._record, site)
        cosets, kept = self._cosets(site), np.flatnonzero(self.classes != ParticleClass.NEITHER)
        members = cosets.members
        found = self._turned(np.repeat(kept, len(members)), np.tile(members, len(kept)))
        differs = found.patterns[site][:, 0]
        classes = np.where(differs, ParticleClass.DIFFERENT, ParticleClass.LIKE_HOMOLOG)
        return attrs.evolve(found, classes=classes)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a STAR file for RELION 3.1 or later, with all of the input's columns."""
        angles, classes = self.particles.angles_degrees, {"rlnClassNumber": self.classes}
        copies = {f"oeSite{site}Copies": each.sum(axis=1) for site, each in self.patterns.items()}
        text = format_subset(self.particles, angles_degrees=angles, extra_columns=classes | copies)
        if text is None:
            raise InputError(f"{path}: the images are in memory, so no STAR file could name them")
        with writing(Path(path), overwrite=overwrite) as scratch:
            write_text(scratch, text)

    def _cosets(self, number: int) -> Cosets:
        assert self._record is not None
        site = self._record.sites[number - 1]
        return Cosets.of(self._record.symmetry, np.array(site.centre_angstrom), site.copies)

    def _turned(self, rows: Array, members: Array) -> "Assignment":
        """Follow the pose of each of these rows by a member of the group."""
        assert self._record is not None and self.particles.angles_degrees is not None
        poses = euler_matrices(self.particles.angles_degrees[rows])
        turned = euler_angles(poses @ self._record.symmetry.rotations[members])
        patterns = {}
        for site, pattern in self.patterns.items():
            moves = self._cosets(site).moves[members]
            is_whole = moves.shape[1] < pattern.shape[1]  # Its copies were counted as one.
            patterns[site] = pattern[rows] if is_whole else pattern[rows[:, None], moves]
        particles = attrs.evolve(self.particles[rows], angles_degrees=turned)
        return attrs.evolve(
            self, particles=particles, classes=self.classes[rows], patterns=patterns
        )


def _state(record: RunRecord | None, number: int) -> State:
    states = () if record is None else record.states
    if not 1 <= number <= len(states):
        has = f"states 1 to {len(states)}" if states else "no states: no site comes and goes"
        raise InputError(f"there is no state {number}. The run has {has}")
    return states[number - 1]


def _check_counted(record: RunRecord | None, number: int) -> None:
    sites = () if record is None else record.sites
    if not 1 <= number <= len(sites):
        raise InputError(f"there is no site {number}. The run has {len(sites)}")
    if sites[number - 1].occupancy is None:
        raise InputError(f"site {number} was not counted, so there are no copies to expand")


def particles_of_run(
    folder: Path,
    state: int | None = None,
    site: int | None = None,
    others: Path | None = None,
    data_root: Path | None = None,
) -> Particles:
    """Return a saved run's particles or `others`, having checked the run and any state or site."""
    from oe_framework.workflows.assign import Reference, later_particles, recorded_particles

    reference = Reference.of(folder)
    if state is not None:
        _state(reference.record, state)
    if site is not None:
        _check_counted(reference.record, site)
    if others is not None:
        return later_particles(reference.record, others, data_root)
    if data_root is not None:
        raise InputError("--data-root is for the file of --particles. Give both, or neither")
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
        particles: by default the run's own, read again from their file. Others of the same
            sample may be given, such as those that were collected later.
        executor: a Dask `Client` or any `concurrent.futures` executor, to sort on.
        checkpoint: a file in which progress is saved, and from which the sorting resumes.
    """
    # This loads the compiled loops, which the package's other users need not wait for.
    from oe_framework.workflows.assign import Reference, assign_all, recorded_particles

    reference = Reference.of(run if isinstance(run, Result) else Path(run))
    if particles is None:
        particles = recorded_particles(reference.record, reference.name)
    with running(threads=threads, progress=progress):
        found, patterns = assign_all(
            reference, particles, executor, None if checkpoint is None else Path(checkpoint)
        )
    return Assignment(
        particles=found.particles,
        classes=found.classes,
        patterns={index + 1: each for index, each in patterns.items()},
        record=reference.record,
    )
