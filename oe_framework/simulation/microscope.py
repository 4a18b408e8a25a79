"""Particle images of a known map, with RELION's conventions."""

import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import scipy
from attrs.validators import ge, gt, le

from oe_framework.data.ctf import Ctf
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.io.export import format_particles
from oe_framework.io.mrc import write_mrc
from oe_framework.maths.angles import euler_matrices
from oe_framework.maths.arrays import TAU, Array, centred_axis, distances, single
from oe_framework.maths.nufft import fourier_samples
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike, check_writable, staging
from oe_framework.runtime.parallel import progress_bar, threaded_map
from oe_framework.simulation.micrographs import PER_MICROGRAPH, Layout

_PIXELS_AT_ONCE = 1 << 21


def project(
    volume: Volume,
    angles_degrees: Array,
    *,
    ctf: Ctf | None = None,
    origins_angstrom: Array | None = None,
) -> Array:
    """Return (n, box, box) clean images of a cubic map. A particle sits at minus its origin."""
    box, pixel = len(volume.data), volume.voxel_size_angstrom
    # Project into a wider box and cut the middle out, so that the CTF's fringes do not wrap.
    wide = (
        box
        if ctf is None and origins_angstrom is None
        else scipy.fft.next_fast_len(4 * box // 3, True)
    )
    ky, kx = np.meshgrid(
        scipy.fft.fftfreq(wide, pixel), scipy.fft.rfftfreq(wide, pixel), indexing="ij"
    )
    disc = np.hypot(kx, ky) < 0.5 / pixel
    k = single([kx[disc], ky[disc]])
    points = single(TAU * pixel * euler_matrices(angles_degrees)[:, :2].mT) @ k
    values = fourier_samples(volume.data, [points[:, axis].ravel() for axis in (2, 1, 0)])
    values = values.reshape(len(points), -1)
    if ctf is not None:
        values *= ctf.evaluate(*k)
    if origins_angstrom is not None:
        values *= np.exp(1j * TAU * single(origins_angstrom) @ k)
    transforms = np.zeros((len(values), *disc.shape), np.complex64)
    transforms[:, disc] = values
    middle = centred_axis(box)
    return scipy.fft.irfft2(transforms, (wide, wide))[:, middle[:, None], middle]


@attrs.frozen(kw_only=True)
class Microscope:
    """The conditions of a simulated experiment.

    Attributes:
        snr: the variance of the clean images over that of the noise, per pixel. May be infinite.
        defocus_angstrom: the least and most defocus, or None for no CTF.
        defocus_groups: how many evenly spaced values there are; 0 gives each particle its own.
        astigmatism_angstrom: the largest half difference between U and V.
        centring_error_angstrom: the deviation of the shifts along each axis. None are recorded.
        preferred_views: the share of particles that are near a top or a side view.
        coloured_noise: give the noise three times the power at low frequency.
        junk: the share of images that hold only noise or a blob of ice.
        crowding: if not 0, boxes are cut from micrographs, and discs as wide as the molecule
            cover this share of them. Past about 0.7 they are close-packed.
    """

    snr: float = attrs.field(default=0.1, validator=gt(0))
    defocus_angstrom: tuple[float, float] | None = (10_000.0, 25_000.0)
    defocus_groups: int = attrs.field(default=0, validator=ge(0))
    astigmatism_angstrom: float = attrs.field(default=0.0, validator=ge(0))
    phase_shift_degrees: float = 0.0
    centring_error_angstrom: float = attrs.field(default=0.0, validator=ge(0))
    preferred_views: float = attrs.field(default=0.0, validator=[ge(0), le(1)])
    coloured_noise: bool = False
    junk: float = attrs.field(default=0.0, validator=[ge(0), le(1)])
    crowding: float = attrs.field(default=0.0, validator=[ge(0), le(0.8)])

    def simulate(
        self,
        volume: Volume,
        count: int,
        *,
        seed: int = 0,
        parts: Sequence[Volume] = (),
        occupancy: float | Array = 1.0,
    ) -> "Simulation":
        """Draw the poses and optics of `count` particles of a cubic map.

        Args:
            parts: densities within the map, on its grid, that come and go: see `copies_of`.
            occupancy: the chance that a particle has each, as anything that broadcasts to
                (count, parts). Rows of 0 and 1 give each particle's pattern.
        """
        if any(part.data.shape != volume.data.shape for part in parts):
            raise InputError(f"the parts must be on the map's grid, {volume.data.shape}")
        rng = np.random.default_rng(seed)
        tilt, kind = np.degrees(np.arccos(rng.uniform(-1, 1, count))), rng.uniform(size=count)
        tilt = np.where(kind < self.preferred_views, rng.normal(90, 12, count), tilt)
        tilt = np.where(kind < self.preferred_views / 3, rng.rayleigh(15, count), tilt)
        rot, psi = rng.uniform(-180, 180, (2, count))
        simulation = Simulation(
            microscope=self,
            volume=volume,
            angles_degrees=np.column_stack([rot, tilt, psi]),
            origins_angstrom=rng.normal(0, self.centring_error_angstrom, (count, 2)),
            ctf=self._ctf(rng, count),
            is_junk=rng.uniform(size=count) < self.junk,
            seed=int(rng.integers(1 << 62)),
            parts=tuple(parts),
            has=np.random.default_rng([seed, 1]).random((count, len(parts))) < occupancy,
        )
        if not self.crowding:
            return simulation
        layout, ctf = Layout.draw(volume, count, self.crowding, rng), simulation.ctf
        shared = None if ctf is None else ctf[layout.micrographs]  # A micrograph has one CTF.
        return attrs.evolve(simulation, layout=layout, ctf=shared)

    def _ctf(self, rng: np.random.Generator, count: int) -> Ctf | None:
        if self.defocus_angstrom is None:
            return None
        defocus = rng.uniform(*self.defocus_angstrom, count)
        if self.defocus_groups:
            defocus = rng.choice(np.linspace(*self.defocus_angstrom, self.defocus_groups), count)
        excess = rng.uniform(0, self.astigmatism_angstrom, count)
        return Ctf(
            defocus_u_angstrom=defocus + excess,
            defocus_v_angstrom=defocus - excess,
            defocus_angle_degrees=rng.uniform(0, 180, count),
            phase_shift_degrees=self.phase_shift_degrees,
        )


@attrs.frozen(kw_only=True, eq=False)
class Simulation:
    """A drawn data set, with the truth about it. The images are made when they are asked for."""

    microscope: Microscope
    volume: Volume
    angles_degrees: Array
    origins_angstrom: Array
    ctf: Ctf | None
    is_junk: Array
    seed: int
    parts: tuple[Volume, ...]
    has: Array  # (count, parts)
    layout: Layout | None = None

    def particles(self, *, with_angles: bool = False) -> Particles:
        """Make every image, in memory."""
        pixel = self.volume.voxel_size_angstrom
        images = np.concatenate(list(self._batches()))
        particles = Particles.from_array(images, pixel_size_angstrom=pixel, ctf=self.ctf)
        if self.layout is not None and len(particles) > PER_MICROGRAPH:
            particles = attrs.evolve(
                particles, half_sets=self.layout.micrographs % 2, halved="by micrograph"
            )
        return attrs.evolve(particles, angles_degrees=self.angles_degrees if with_angles else None)

    def save(
        self,
        folder: PathLike,
        *,
        homolog: Volume | None = None,
        with_angles: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write particles.star, its stacks, truth.mrc and, if one is given, homolog.mrc."""
        folder, names, pixel = Path(folder), [], self.volume.voxel_size_angstrom
        maps = {"truth.mrc": self.volume} | ({"homolog.mrc": homolog} if homolog else {})
        for name in ("particles.star", *maps):
            check_writable(folder / name, overwrite=overwrite)
        # Stacks are looked for in several folders, so those of other sets must not share a name.
        label = zlib.crc32(self.volume.data.tobytes() + self.angles_degrees.tobytes())
        label = zlib.crc32(repr(self.microscope).encode() + self.has.tobytes(), label)
        with staging(folder, overwrite=overwrite) as scratch:
            for number, images in enumerate(self._batches(), start=1):
                stack = f"particles_{label:08x}_{number:04}.mrcs"
                write_mrc(scratch / stack, Volume(images, pixel), stack=True)
                names += [f"{index + 1:06}@{stack}" for index in range(len(images))]
            angles = self.angles_degrees if with_angles else None
            text = format_particles(
                names,
                len(self.volume.data),
                pixel,
                self.ctf,
                angles_degrees=angles,
                extra_columns=self._places(),
            )
            (scratch / "particles.star").write_text(text, encoding="utf-8")
            for name, volume in maps.items():
                write_mrc(scratch / name, volume)

    def _places(self) -> dict[str, Any]:
        """Return the STAR columns that say where each box was cut."""
        if self.layout is None:
            return {}
        y, x = self.layout.centres.T.astype(float)
        names = [f"micrograph_{number + 1:05}.mrc" for number in self.layout.micrographs]
        return {"rlnMicrographName": names, "rlnCoordinateX": x, "rlnCoordinateY": y}

    def _batches(self) -> Iterator[Array]:
        rng, count = np.random.default_rng(self.seed), len(self.is_junk)
        box, layout, deviation = len(self.volume.data), self.layout, None
        size = max(16, _PIXELS_AT_ONCE // box**2) if layout is None else PER_MICROGRAPH
        parts = [slice(at, at + size) for at in range(0, count, size)]
        with progress_bar("Simulating images", count, "image") as bar:
            for part, images in zip(parts, threaded_map(self._clean, parts), strict=True):
                deviation = deviation or float(images.std()) or 1.0
                images /= deviation
                images[self.is_junk[part]] = self._junk(rng, int(self.is_junk[part].sum()))
                bar.update(len(images))
                if layout is None:
                    yield self._noisy(rng, images)
                else:
                    micrograph = self._noisy(rng, layout.pasted(images, part)[None])[0]
                    yield layout.cut(micrograph, part, box)

    def _noisy(self, rng: np.random.Generator, images: Array) -> Array:
        snr = self.microscope.snr
        return images if snr == np.inf else images * snr**0.5 + self._noise(rng, images.shape)

    def _clean(self, batch: slice) -> Array:
        def images_of(volume: Volume, rows: Array) -> Array:
            ctf = None if self.ctf is None else self.ctf[rows]
            origins = self.origins_angstrom[rows] if self.origins_angstrom.any() else None
            return project(volume, self.angles_degrees[rows], ctf=ctf, origins_angstrom=origins)

        rows = np.arange(*batch.indices(len(self.has)))
        images = images_of(self.volume, rows)
        for part, has in zip(self.parts, self.has[batch].T, strict=True):
            if not has.all():
                images[~has] -= images_of(part, rows[~has])
        return images

    def _junk(self, rng: np.random.Generator, count: int) -> Array:
        """Two in three are empty. The rest hold a strong blob, anywhere in the box."""
        axis = centred_axis(len(self.volume.data)) / len(self.volume.data)
        y, x = np.exp(-(((axis - rng.uniform(-0.3, 0.3, (2, count, 1))) / 0.08) ** 2))
        heights = rng.uniform(5, 25, count) * (rng.uniform(size=count) < 1 / 3)
        return heights[:, None, None] * y[:, :, None] * x[:, None]

    def _noise(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        noise = rng.standard_normal(shape, np.float32)
        if not self.microscope.coloured_noise:
            return noise
        box, pixel = shape[-1], self.volume.voxel_size_angstrom
        k = distances(scipy.fft.fftfreq(box, pixel), scipy.fft.rfftfreq(box, pixel))
        colour = single(np.sqrt(0.75 + 1.5 * np.exp(-k * 20)))
        return scipy.fft.irfft2(scipy.fft.rfft2(noise) * colour, shape[1:])
