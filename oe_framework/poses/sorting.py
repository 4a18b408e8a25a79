"""Giving any particle its likeliest pose and its class, under a map that is settled."""

import attrs
import numpy as np
import scipy

from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass, Sorted
from oe_framework.maths.angles import euler_angles
from oe_framework.maths.arrays import Array
from oe_framework.maths.rows import Rows
from oe_framework.poses.counting import Counter
from oe_framework.poses.expectation import Sampler
from oe_framework.poses.half_set import STRONG, HalfSet
from oe_framework.poses.images import PowerRange, Reader, chunks
from oe_framework.poses.likelihood import Posterior, log_likelihood
from oe_framework.poses.outliers import Cutoffs, gains_by_map
from oe_framework.poses.pose import Poses
from oe_framework.poses.refinement import Refinement

_CLIMBS = 3
_FAINT_SEARCHES = 2  # A faint image has several peaks, of which one search may miss the highest.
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
    """All that a worker needs to sort particles.

    Attributes:
        radius: that of the map.
        offset: where the homolog's centre lies in the run's map.
        differs: whether there is a difference to sort by.
        counter: tells the copies of a mixture apart. They then decide the class.
    """

    reader: Reader
    sampler: Sampler
    power_range: PowerRange
    cutoffs: Cutoffs
    radius: float
    offset: Array
    differs: bool
    searches: int
    counter: Counter | None = None

    @classmethod
    def of(cls, half: HalfSet, state: Refinement, offset: Array) -> "Sorter":
        """Sort by the map of one `half` set, or by a better one in its place."""
        capped = attrs.evolve(half, occupancy=min(half.occupancy, _MOST_SHARE))
        sampler = capped.sampler(state.orientations)
        return cls(
            reader=state.task.reader,
            sampler=half.searching(sampler, state.task.group, np.random.default_rng(0)),
            power_range=half.power_range,
            cutoffs=half.cutoffs,
            radius=half.radius,
            offset=offset,
            differs=bool(half.difference.any()),
            searches=1 if half.snr > STRONG else _FAINT_SEARCHES,
        )

    def __call__(self, particles: Particles) -> Placements:
        return Placements.joined([self._place(particles[rows]) for rows in chunks(len(particles))])

    def _place(self, particles: Particles) -> Placements:
        images, rng = self.reader(particles), np.random.default_rng(int(particles.numbers[0]))
        having = self.sampler.posterior(images)
        poses, curvature = self._likeliest(having, rng)
        overlaps, classes = having.overlaps(poses), np.full(len(images), ParticleClass.LIKE_HOMOLOG)
        if self.differs and self.sampler.lacking is not None:
            lacking = attrs.evolve(having, padded=self.sampler.lacking)
            others = lacking.climb(poses, 1)[0]
            without = lacking.overlaps(others)
            related = 1 if self.sampler.orientations is None else len(self.sampler.orientations)
            odds = log_likelihood(*overlaps) - log_likelihood(*without) - np.log(related)
            has = odds + scipy.special.logit(self.sampler.occupancy) > 0
            poses, overlaps, classes[has] = (
                poses.where(has, others),
                np.where(has, overlaps, without),
                ParticleClass.DIFFERENT,
            )
        match, energy = overlaps
        gains = gains_by_map(
            self.sampler.model, self.sampler.mean_padded, images, poses, self.radius
        )
        holds = self.cutoffs.admits(match / energy.clip(1e-30), gains)
        holds &= self.power_range.admits(images)
        draws, patterns = having.draw_near(poses, curvature, rng), np.zeros((len(images), 0), bool)
        if self.counter is not None:
            patterns = self.counter(images, poses, rng) & holds[:, None]
            classes = np.where(
                patterns.any(axis=1), ParticleClass.DIFFERENT, ParticleClass.LIKE_HOMOLOG
            )
        classes[~holds] = ParticleClass.NEITHER
        placed = Placements.of(poses, draws, classes, self.offset, self.reader.grid.width_angstrom)
        return attrs.evolve(placed, patterns=patterns)

    def _likeliest(self, images: Posterior, rng: np.random.Generator) -> tuple[Poses, Array]:
        starts = [
            images.climb(self.sampler.searched(images, rng), 1)[0] for _ in range(self.searches)
        ]
        if self.sampler.orientations is not None:
            starts = [
                poses.related_by(turn) for poses in starts for turn in self.sampler.orientations
            ]
        best = np.argmax([images.log_density(poses) for poses in starts], axis=0)
        return images.climb(Poses.picked(starts, best), _CLIMBS - 1)
