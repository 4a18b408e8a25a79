"""Getting a run's inputs ready: the homolog measured, and the particles turned into moments."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from oe_framework.autocorrelation.likelihood import fit_bytes
from oe_framework.core.angles import with_even_views
from oe_framework.core.band import Band
from oe_framework.core.errors import InputError
from oe_framework.core.homolog import Homolog
from oe_framework.core.journal import Journal
from oe_framework.core.memory import require_memory
from oe_framework.core.parallel import Submitter
from oe_framework.core.particles import Particles
from oe_framework.core.volume import Volume
from oe_framework.covariance import Moments
from oe_framework.covariance.accumulate import PassSettings
from oe_framework.covariance.passes import part_of, run_pass
from oe_framework.covariance.survey import MIN_SHELLS, check_resolution, survey

if TYPE_CHECKING:
    from oe_framework.reconstructor import Reconstructor


@attrs.frozen(eq=False)
class Inputs:
    """It checks what it can before the pass, and notes what it finds."""

    parts: "Reconstructor"
    executor: Submitter | None
    checkpoint: Path | None
    journal: Journal = attrs.Factory(Journal)

    def moments(self, particles: Particles, part: tuple[int, int] | None = None) -> Moments:
        particles = self._chosen_particles(particles)
        settings = self._survey(particles, ())
        return self._pass(part_of(particles, *part) if part else particles, settings)

    def measure(self, volume: Volume, *, candidate: bool = False) -> Homolog:
        with self.journal.timing("homolog"):
            homolog = Homolog.measure(volume, self.parts.symmetry, insist=not candidate)
        degrees = homolog.rotation_degrees
        turn = f", turned {degrees:.1f}° onto the axes" if degrees else ""
        self.journal.note(
            "Homolog",
            f"{homolog.name}: {2 * homolog.radius_angstrom:.0f} Å across, centred and resampled "
            f"from {volume.voxel_size_angstrom:.3g} Å voxels{turn}",
            homolog_rotation_degrees=homolog.rotation_degrees,
            homolog_symmetry_agreement=homolog.symmetry_agreement,
        )
        if homolog.inverted:
            self.journal.warn(f"{homolog.name}: its density is negative, so it was inverted")
        if homolog.symmetry_agreement < 0.9:
            self.journal.warn(
                f"{homolog.name}: it agrees with {self.parts.symmetry} only to "
                f"{homolog.symmetry_agreement:.2f}, and was averaged over that group"
            )
        return homolog

    def chosen(self, data: Particles | Moments) -> Particles | Moments:
        """Apply view resampling, and say what we have."""
        if isinstance(data, Particles):
            return self._chosen_particles(data)
        self.journal.note("Moments", f"{data.name}: {data.count:,} images", particles=data.count)
        return data

    def _chosen_particles(self, data: Particles) -> Particles:
        if self.parts.resample_views:
            data = with_even_views(data, self.parts.symmetry)
        if not len(data):
            raise InputError(f"{data.name}: there are no particles")
        self.journal.note(
            "Particles",
            f"{data.name}: {len(data):,} images of {data.box} px at {data.pixel_size_angstrom:g} Å",
            particles=len(data),
        )
        for warning in data.warnings:
            self.journal.warn(warning)
        if data.path is not None and not data.origins_angstrom.any():
            self.journal.warn(
                f"{data.name}: no shifts are recorded, so the particles may be off-centre. "
                "The fitted centring error will tell"
            )
        return data

    def moments_for(self, data: Particles | Moments, homologs: Sequence[Homolog]) -> Moments:
        """Return moments no finer than the homologs, which makes L_A = min(L, L_B)."""
        coarsest = max(homologs, key=lambda homolog: homolog.resolution_angstrom)
        finest, asked = coarsest.resolution_angstrom, self.parts.resolution_angstrom
        if isinstance(data, Particles):
            width = data.box * data.pixel_size_angstrom
        else:
            width = 2 * data.band.box_radius_angstrom
        if finest > width / MIN_SHELLS:
            raise InputError(
                f"{coarsest.name}: it has no detail finer than {finest:.0f} Å, in a box of "
                f"{width:.0f} Å. Give a sharper map, or check its voxel size"
            )
        if isinstance(data, Particles):
            moments = self._pass(data, self._survey(data, homologs))
        else:
            resolution = max(asked or data.band.resolution_angstrom, finest)
            check_resolution(data.name, resolution, 2 * data.pixel_size_angstrom, width)
            moments = data.narrowed(resolution)
            for homolog in homologs:
                self._check_size(homolog, moments.band)
            self._note_resolution(moments)
        if finest >= moments.band.resolution_angstrom:
            self.journal.warn(
                f"{coarsest.name}: its detail ends at {finest:.1f} Å, so the map's does too"
            )
        return moments

    def _survey(self, particles: Particles, homologs: Sequence[Homolog]) -> PassSettings:
        def check(band: Band) -> None:
            for homolog in homologs:
                self._check_size(homolog, band)

        with self.journal.timing("survey"):
            return survey(
                particles,
                resolution_angstrom=self.parts.resolution_angstrom,
                finest_angstrom=max(
                    (homolog.resolution_angstrom for homolog in homologs), default=0
                ),
                reject_outliers=self.parts.reject_outliers,
                check=check,
            )

    def _check_size(self, homolog: Homolog, band: Band) -> None:
        """Refuse before the pass what could not be fitted after it."""
        if homolog.radius_angstrom > 1.25 * band.box_radius_angstrom:
            raise InputError(
                f"{homolog.name}: it is {2 * homolog.radius_angstrom:.0f} Å across, and the "
                f"particles' box only {2 * band.box_radius_angstrom:.0f} Å. Check both pixel "
                "sizes, and that it is one molecule"
            )
        radius = min(
            (self.parts.diameter_angstrom or 2.3 * homolog.radius_angstrom) / 2,
            band.box_radius_angstrom,
        )
        require_memory(
            lambda angstrom: fit_bytes(radius / angstrom, self.parts.symmetry.order),
            band.resolution_angstrom,
            f"{homolog.name}: fitting it",
        )

    def _pass(self, particles: Particles, settings: PassSettings) -> Moments:
        with self.journal.timing("pass"):
            work = self.parts.covariance.accumulate
            moments = run_pass(
                particles, settings, work, executor=self.executor, checkpoint=self.checkpoint
            )
        self.journal.note("Outliers", f"{moments.rejected:,} left out")
        self._note_resolution(moments)
        return moments

    def _note_resolution(self, moments: Moments) -> None:
        resolution = moments.band.resolution_angstrom
        self.journal.note(
            "Resolution",
            f"{resolution:.3g} Å (band limit {moments.pixel_size_angstrom / resolution:.3f} per "
            "pixel)",
            resolution_angstrom=resolution,
            images_used=moments.count,
            outliers=moments.rejected,
            normalised=moments.normalised,
        )
