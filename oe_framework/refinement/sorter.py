"""Giving any particle its likeliest pose, pattern and class under a saved model."""

from functools import cached_property

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass, Sorted
from oe_framework.maths.angles import euler_angles
from oe_framework.maths.arrays import Array
from oe_framework.maths.rows import Rows
from oe_framework.model.component import LEAST_SHARE
from oe_framework.model.state import ModelState
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import CHUNK, PowerRange, Reader, chunks, shuffled_halves
from oe_framework.projection.pose import Poses
from oe_framework.projection.posterior import Matches, Posterior
from oe_framework.projection.search import Templates
from oe_framework.refinement.expectation import Sampler
from oe_framework.refinement.forward import ForwardModel
from oe_framework.refinement.half_set import HalfSet, redrawn
from oe_framework.refinement.occupancy import OccupancyLikelihood
from oe_framework.refinement.optics_groups import with_envelopes, with_signs
from oe_framework.refinement.outliers import MapTest

BATCH = 2 * CHUNK  # Each costs a few hundred NumPy calls, whatever its size.
_CLIMBS = 3
_TRIAL_IMAGES = 4 * CHUNK  # Of particles that the run has not seen, to learn their optics from.


@attrs.frozen(eq=False)
class Placements(Rows):
    """For each of n particles, in the frame of the run's map.

    Attributes:
        moves_angstrom: (n, 2) what to add to its recorded origin.
        drawn_moves_angstrom: the same, but drawn from the posterior. The likeliest ones follow the
            noise, which second moments would take for signal.
        patterns: (n, copies) which copies of the model's components it has.
    """

    angles_degrees: Array
    moves_angstrom: Array
    drawn_moves_angstrom: Array
    classes: Array
    patterns: Array

    @classmethod
    def of(
        cls, state: ModelState, poses: Poses, draws: Poses, is_inlier: Array, patterns: Array
    ) -> "Placements":
        width = 2 * state.band.box_radius_angstrom
        best, drawn = (
            each.shifts * width + each.rotations[:, :2] @ state.offset_angstrom
            for each in (poses, draws)
        )
        patterns = patterns & is_inlier[:, None]
        classes = np.where(
            patterns.any(axis=1), ParticleClass.DIFFERENT, ParticleClass.LIKE_HOMOLOG
        )
        classes[~is_inlier] = ParticleClass.NEITHER
        return cls(euler_angles(poses.rotations), best, drawn, classes, patterns)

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


def sample_of(state: ModelState, particles: Particles) -> Sorted:
    """Return those of the run's `particles` that it was fitted to, as its last round left them."""
    sample = state.sample
    poses, no_patterns = Poses(sample.rotations, sample.shifts), np.zeros((len(sample), 0), bool)
    placements = Placements.of(state, poses, poses, sample.is_inlier, no_patterns)
    return placements.applied(particles[sample.rows])


def reader_of(state: ModelState) -> Reader:
    """Return what reads the run's own particles."""
    return Reader(
        grid=Grid(state.band),
        normalise=state.is_normalised,
        dark=state.is_dark,
        groups=state.optics_groups,
    )


@attrs.frozen(eq=False)
class Sorter:
    """All that a worker needs to sort particles. It makes the large, padded transforms itself."""

    state: ModelState
    reader: Reader
    templates: Templates | None

    @classmethod
    def of(cls, state: ModelState, particles: Particles, *, are_new: bool = False) -> "Sorter":
        """If the particles `are_new`, their optics groups may be other ones, and are fitted."""
        nothing = np.zeros(0)
        light = attrs.evolve(
            state,
            ids=nothing,
            half_sets=nothing,
            sample=state.sample[:0],
            sums=nothing,
            weights=nothing,
        )
        sorter, rng = cls(light, reader_of(state), None), np.random.default_rng(0)
        images, group = sorter.reader(particles.sample(CHUNK)), state.symmetry.rotations
        sampler = sorter.sampler.searching(images, state.radius, group, rng)
        reader = _reader_for_new(state, particles, sampler) if are_new else sorter.reader
        return cls(light, reader, sampler.templates)

    @cached_property
    def sampler(self) -> Sampler:
        state = self.state
        sampler = Sampler.of(ForwardModel.of(state), state.difference, state.orientations)
        return attrs.evolve(sampler, templates=self.templates)

    @cached_property
    def test(self) -> MapTest:
        return MapTest.of(self.sampler, self.state.radius)

    @cached_property
    def occupancy(self) -> OccupancyLikelihood:
        assert self.state.composition is not None
        return OccupancyLikelihood(self.sampler, self.state.composition)

    @cached_property
    def without_sites(self) -> Array:
        """The padded transform of a particle that has no component."""
        assert self.state.composition is not None
        return self.sampler.model.padded(self.state.composition.rest)

    def __call__(self, particles: Particles) -> Placements:
        batches = chunks(len(particles), BATCH)
        return Placements.joined([self._place(particles[rows]) for rows in batches])

    def _place(self, particles: Particles) -> Placements:
        images, rng = self.reader(particles), np.random.default_rng(int(particles.numbers[0]))
        limits, patterns = self.state.outliers, np.zeros((len(images), 0), bool)
        is_inlier = PowerRange(limits.least_log_power, limits.most_log_power).admits(images)
        posterior = self.sampler.posterior(images)
        best, deviations = self._likeliest(posterior, rng)
        if self.state.site_entries:
            copies, contrasts = self.occupancy.measure(images, best.poses)
            patterns = self.occupancy.composition.likeliest(copies, rng)
            images = self.occupancy.as_if_mean(images, best.poses, patterns, contrasts)
            best, deviations = self.sampler.posterior(images).climb(best.poses, 1)
        elif self.state.composition is not None:
            best, has_sites = self._with_or_without(posterior, best)
            patterns = has_sites[:, None]
        is_inlier &= best.match >= limits.least_contrast * best.energy
        is_inlier &= self.test.gains(images, best.poses, limits.least_gain) >= limits.least_gain
        draws = best.poses.scattered(deviations, rng)
        return Placements.of(self.state, best.poses, draws, is_inlier, patterns)

    def _with_or_without(self, images: Posterior, best: Matches) -> tuple[Matches, Array]:
        """Where no site comes and goes, tell the stray particle that plainly lacks them all."""
        related = 1 if self.state.orientations is None else len(self.state.orientations)
        to_beat = best.log_density - np.log(LEAST_SHARE * related)
        without = attrs.evolve(images, padded=self.without_sites).climb(best.poses, 1, to_beat)[0]
        lacks = without.log_density >= to_beat
        return best.replaced(np.flatnonzero(lacks), without[lacks]), ~lacks

    def _likeliest(self, images: Posterior, rng: np.random.Generator) -> tuple[Matches, Array]:
        """Search a reduced range of shifts, then the full range for low-contrast images."""
        doubtful = self.state.doubtful_contrast
        best, deviations = self._searched(images, rng, reduced_shifts=doubtful < np.inf)
        rows = np.flatnonzero(best.match < doubtful * best.energy.clip(1e-30))
        if len(rows):
            rival, theirs = self._searched(images[rows], rng, reduced_shifts=False)
            wins = rival.log_density > best.log_density[rows]
            best, deviations[rows[wins]] = best.replaced(rows[wins], rival[wins]), theirs[wins]
        return best, deviations

    def _searched(
        self, images: Posterior, rng: np.random.Generator, *, reduced_shifts: bool
    ) -> tuple[Matches, Array]:
        poses = self.sampler.peaks(images, rng, reduced_shifts=reduced_shifts)[0].poses
        if self.state.orientations is not None:
            poses = images.climb(poses, 1)[0].poses
            related = [poses.related_by(turn) for turn in self.state.orientations]
            poses = Poses.picked(related, np.argmax([*map(images.log_density, related)], axis=0))
        return images.climb(poses, _CLIMBS)


def _reader_for_new(state: ModelState, particles: Particles, sampler: Sampler) -> Reader:
    """Fit the sign, envelope and noise of particles that came later, under the same model."""
    order, _ = shuffled_halves(particles.ids(), 0 * particles.half_sets)
    reader = with_signs(attrs.evolve(reader_of(state), groups={}), particles[order], sampler)
    sample = particles[order[:_TRIAL_IMAGES]]
    images = reader(sample)
    trial = HalfSet(
        images=images,
        power_range=PowerRange.typical(images),
        model=sampler.model,
        difference=state.difference,
    )
    for seed, search in enumerate((True, False)):
        given = [trial], state.symmetry.rotations, state.orientations
        (trial,) = redrawn(*given, search=search, sort=True, seed=seed)
    if not trial.kept.any():
        return reader
    numbers = sample.optics_groups[trial.kept]
    return with_envelopes(reader, [trial.residuals()], [numbers], state.radius)
