"""Giving any particle its likeliest pose and its class, under a map that is settled."""

from functools import cached_property

import attrs
import numpy as np
import scipy

from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass, Sorted
from oe_framework.maths.angles import euler_angles
from oe_framework.maths.arrays import Array
from oe_framework.maths.rows import Rows
from oe_framework.projection.images import CHUNK, PowerRange, Reader, chunks
from oe_framework.projection.pose import Poses
from oe_framework.projection.posterior import Matches, Posterior
from oe_framework.projection.search import Templates
from oe_framework.refinement.counting import Counter
from oe_framework.refinement.expectation import Sampler
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.half_set import STRONG, HalfSet
from oe_framework.refinement.outliers import Cutoffs, MapTest
from oe_framework.refinement.rounds import Refinement

BATCH = 2 * CHUNK  # Each costs a few hundred NumPy calls, whatever its size.
_CLIMBS = 3
_DOUBTFUL = 0.1  # Of the picks. One in a wrong view has a low contrast, as a rule.
_MOST_SHARE = 0.995  # So that a particle which clearly lacks the difference is classed so.


@attrs.frozen(eq=False)
class Placements(Rows):
    """For each of n particles, in the frame of the run's map.

    Attributes:
        moves_angstrom: (n, 2) what to add to its recorded origin.
        drawn_moves_angstrom: the same, but drawn from the posterior. The likeliest ones follow the
            noise, which second moments would take for signal.
        patterns: (n, copies) which copies differ, of any parts that were counted.
    """

    angles_degrees: Array
    moves_angstrom: Array
    drawn_moves_angstrom: Array
    classes: Array
    patterns: Array

    @classmethod
    def of(
        cls, poses: Poses, draws: Poses, classes: Array, offset: Array, width_angstrom: float
    ) -> "Placements":
        """`offset` is where the homolog's centre lies in the run's map."""
        best, anywhere = (each.shifts + each.rotations[:, :2] @ offset for each in (poses, draws))
        angles = euler_angles(poses.rotations)
        return cls(
            angles,
            best * width_angstrom,
            anywhere * width_angstrom,
            classes,
            np.zeros((len(classes), 0), bool),
        )

    def applied(self, particles: Particles) -> Sorted:
        origins = particles.origins_angstrom + self.moves_angstrom
        moved = attrs.evolve(
            particles, origins_angstrom=origins, angles_degrees=self.angles_degrees
        )
        return Sorted(
            particles=moved,
            angles_degrees=self.angles_degrees,
            classes=self.classes,
            patterns=self.patterns,
        )


@attrs.frozen(kw_only=True, eq=False)
class Sorter:
    """All that a worker needs to sort particles. It makes the large, padded transforms itself.

    Attributes:
        radius: that of the map, with its difference.
        offset: where the homolog's centre lies in the run's map.
        doubtful_contrast: an image with less is searched twice. Faint ones all are: they have
            several peaks, of which one search may miss the highest.
        counter: tells the copies of a mixture apart. They then decide the class.
    """

    reader: Reader
    model: ForwardModel
    difference: Array
    occupancy: float
    radius: float
    orientations: Array | None
    templates: Templates | None
    power_range: PowerRange
    cutoffs: Cutoffs
    offset: Array
    doubtful_contrast: float
    counter: Counter | None = None

    @classmethod
    def of(cls, half: HalfSet, state: Refinement, offset: Array) -> "Sorter":
        """Sort by the map of one `half` set, or by a better one in its place."""
        capped = attrs.evolve(half, occupancy=min(half.occupancy, _MOST_SHARE))
        sampler = half.searching(capped.sampler(), state.task.group, np.random.default_rng(0))
        doubtful = float(np.quantile(half.draws.contrasts[half.kept], _DOUBTFUL))
        return cls(
            reader=state.task.reader,
            model=half.model,
            difference=half.difference,
            occupancy=capped.occupancy,
            radius=half.radius,
            orientations=state.orientations,
            templates=sampler.templates,
            power_range=half.power_range,
            cutoffs=half.sieve.cutoffs,
            offset=offset,
            doubtful_contrast=doubtful if half.snr > STRONG else np.inf,
        )

    @cached_property
    def sampler(self) -> Sampler:
        sampler = Sampler.of(self.model, self.difference, self.occupancy, self.orientations)
        return attrs.evolve(sampler, templates=self.templates)

    @cached_property
    def test(self) -> MapTest:
        return MapTest.of(self.model, self.sampler.mean_padded, self.radius)

    def __call__(self, particles: Particles) -> Placements:
        batches = chunks(len(particles), BATCH)
        return Placements.joined([self._place(particles[rows]) for rows in batches])

    def _place(self, particles: Particles) -> Placements:
        images, rng = self.reader(particles), np.random.default_rng(int(particles.numbers[0]))
        having = self.sampler.posterior(images)
        best, deviations = self._likeliest(having, rng)
        classes = np.full(len(images), ParticleClass.LIKE_HOMOLOG)
        if self.sampler.lacking is not None and self.difference.any():
            related = 1 if self.orientations is None else len(self.orientations)
            to_beat = best.log_density + scipy.special.logit(self.occupancy) - np.log(related)
            lacking = attrs.evolve(having, padded=self.sampler.lacking)
            without = lacking.climb(best.poses, 1, to_beat)[0]
            lacks = without.log_density >= to_beat
            best = best.replaced(np.flatnonzero(lacks), without[lacks])
            classes[~lacks] = ParticleClass.DIFFERENT
        poses, contrasts = best.poses, best.match / best.energy.clip(1e-30)
        holds = self.cutoffs.admits(contrasts, self.test.gains(images, poses, self.cutoffs.gain))
        holds &= self.power_range.admits(images)
        draws, patterns = poses.scattered(deviations, rng), np.zeros((len(images), 0), bool)
        if self.counter is not None:
            patterns = self.counter(images, poses, rng) & holds[:, None]
            classes = np.where(
                patterns.any(axis=1), ParticleClass.DIFFERENT, ParticleClass.LIKE_HOMOLOG
            )
        classes[~holds] = ParticleClass.NEITHER
        placed = Placements.of(poses, draws, classes, self.offset, self.reader.grid.width_angstrom)
        return attrs.evolve(placed, patterns=patterns)

    def _likeliest(self, images: Posterior, rng: np.random.Generator) -> tuple[Matches, Array]:
        """Search in haste, and again with care for the images that then match worst."""
        best, deviations = self._searched(images, rng, hasty=self.doubtful_contrast < np.inf)
        rows = np.flatnonzero(best.match < self.doubtful_contrast * best.energy.clip(1e-30))
        if len(rows):
            rival, theirs = self._searched(images[rows], rng, hasty=False)
            wins = rival.log_density > best.log_density[rows]
            best, deviations[rows[wins]] = best.replaced(rows[wins], rival[wins]), theirs[wins]
        return best, deviations

    def _searched(
        self, images: Posterior, rng: np.random.Generator, *, hasty: bool
    ) -> tuple[Matches, Array]:
        poses = self.sampler.peaks(images, rng, hasty=hasty)[0].poses
        if self.orientations is not None:
            poses = images.climb(poses, 1)[0].poses
            related = [poses.related_by(turn) for turn in self.orientations]
            poses = Poses.picked(related, np.argmax([*map(images.log_density, related)], axis=0))
        return images.climb(poses, _CLIMBS)
