"""The forward model of a single image, but for its pose and CTF.

map = envelope · ring gains ∗ (homolog + shell + difference) + the neighbours' mean
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np
import scipy

from oe_framework.autocorrelation.conditions.shell import surface_layer
from oe_framework.data.volume import Volume, interior_level, magnified
from oe_framework.maths.arrays import TAU, Array, single, soft_edge
from oe_framework.model.background import Background
from oe_framework.model.body import Body
from oe_framework.model.imaging import Imaging, at_radii
from oe_framework.model.state import ModelState
from oe_framework.projection.circular_mask import power_within
from oe_framework.projection.grid import Grid
from oe_framework.projection.images import CHUNK, Images
from oe_framework.projection.pose import PosePrior
from oe_framework.projection.search import slices_all_round

_DISC_STEP = 0.15  # Of the molecule's radius: the neighbours' mean has no finer detail.
_MOST_DISCS = 8
_WIDEST_DISC = 0.48  # A wider one would wrap around the box.
# Of the magnification. Between steps, a straight line is good to about 1% at the finest detail.
_SIZE_STEP = 0.002
_SMOOTH_FROM = 0.6  # Of the band limit, where a map starts to fade when its surface is wanted.
_SIGNAL_SHARE = 0.25  # Of the images' power, at the frequencies where the molecule is strongest.
_CENTRING = 0.12  # Of the molecule's radius: a picker's usual error.
_ATOMS_BLURRED_ANGSTROM = 4.0
_FILTERED = 0.9  # Of the median ring's power. The lowest rings of real sets have 2 to 6.
# To tell views apart, a band needs this many resolutions within the molecule's radius, and this
# many cells in an asymmetric unit. With fewer, apoferritin is a smooth shell, and the poses follow
# whatever is wrong with the homolog.
_ALIGNMENT_SHELLS, _ALIGNMENT_CELLS = 4.5, 22


@attrs.frozen(kw_only=True, eq=False)
class ForwardModel:
    """What the images show besides a difference: the homolog, in this microscope and this ice."""

    grid: Grid
    body: Body
    imaging: Imaging
    background: Background = attrs.Factory(Background)

    @classmethod
    def of(cls, state: ModelState) -> "ForwardModel":
        return cls(
            grid=Grid(state.band),
            body=state.body,
            imaging=state.imaging,
            background=state.background,
        )

    def with_imaging(self, **changes: Any) -> "ForwardModel":
        return attrs.evolve(self, imaging=attrs.evolve(self.imaging, **changes))

    @property
    def radius(self) -> float:
        """The homolog's, in widths of the box."""
        return min(self.body.radius_angstrom / self.grid.width_angstrom, 0.5)

    @property
    def pose_prior(self) -> PosePrior:
        imaging = self.imaging
        return PosePrior(
            spread=imaging.centring_error, offset=imaging.offset, log_views=imaging.log_views
        )

    @cached_property
    def homolog(self) -> Array:
        """The homolog on the grid, at the size that it has in the images."""
        past = np.float32(self.imaging.magnification - 1 - self._step * _SIZE_STEP)
        return _at_size(self.grid, self.body.density, self._step) + past * self.growth

    @cached_property
    def growth(self) -> Array:
        """Its derivative by the magnification."""
        smaller, larger = (
            _at_size(self.grid, self.body.density, self._step + more) for more in (0, 1)
        )
        return (larger - smaller) / np.float32(_SIZE_STEP)

    @property
    def layer(self) -> Array:
        """The shell, at a height of 1."""
        return _layer(self.grid, self.body.density, self._step)

    @property
    def _step(self) -> int:
        return math.floor((self.imaging.magnification - 1) / _SIZE_STEP + 0.5)

    @cached_property
    def envelope(self) -> Array:
        """The smooth part of the `gain`. A cube's transform is a sum over voxels, so it is divided
        by their number."""
        return at_radii(self.imaging.envelope / self.grid.size**3, self.grid.radii_3d)

    @cached_property
    def gain(self) -> Array:
        """What the images do to the molecule, on the grid of a density's transform."""
        return self.envelope * at_radii(self.imaging.ring_gains, self.grid.radii_3d)

    @cached_property
    def inverse_noise(self) -> Array:
        """(points,): 2/σ²."""
        return 2 / at_radii(self.imaging.noise, self.grid.radii)

    def mean_weights(self, images: Images) -> Array:
        """Return (points,): the mean 2 h²/σ² of the first images."""
        return images[:CHUNK].within(self.grid).ctf_squared.mean(axis=0) * self.inverse_noise

    @property
    def inner_discs(self) -> int:
        """How many of the discs, which come first, end within the molecule."""
        edges = _disc_edges(self.radius, self.background.is_dense)[0]
        return int(np.sum(edges < self.radius)) if self.background.is_dense else 0

    def disc_transforms(self) -> Array:
        """Return the transforms of densities that project to discs around the molecule."""
        discs = _disc_transforms(self.grid, self.radius, self.background.is_dense)
        if len(self.imaging.ring_gains) == 1:
            return discs
        return discs * at_radii(self.imaging.ring_gains, self.grid.radii_3d)

    def transform(self, difference: Array | float) -> Array:
        """Return the transform of the density whose slices the images show."""
        molecule = self.homolog + np.float32(self.background.shell) * self.layer + difference
        total = scipy.fft.rfftn(molecule) * self.gain
        if self.background.discs is not None:
            total += np.tensordot(single(self.background.discs), self.disc_transforms(), 1)
        return total

    @cached_property
    def core(self) -> float:
        """The density that the discs put at the molecule's middle, over the protein's."""
        if self.background.discs is None or not self.background.is_dense:
            return 0.0
        added = scipy.fft.irfftn(
            np.tensordot(single(self.background.discs), self.disc_transforms(), 1)
        )
        homolog = self.grid.filtered(self.homolog, self.gain)
        return float(added[self.grid.distances < self.radius / 2].mean() / homolog.max())

    def padded(self, difference: Array | float) -> Array:
        return self.grid.padded(scipy.fft.irfftn(self.transform(difference)))

    def padded_of(self, density: Array) -> Array:
        """Return the padded transform of a density alone, under the envelope."""
        return self.grid.padded(self.grid.filtered(density, self.gain))


@lru_cache(maxsize=8)
def _at_size(grid: Grid, source: Volume, step: int) -> Array:
    return grid.density(magnified(source, 1 + step * _SIZE_STEP))


@lru_cache(maxsize=4)
def _layer(grid: Grid, source: Volume, step: int) -> Array:
    fade = soft_edge(grid.radii_3d, _SMOOTH_FROM * grid.limit, grid.limit)
    smooth = grid.filtered(_at_size(grid, source, step), fade)
    return single(surface_layer(smooth, interior_level(grid.volume(smooth))))


def _disc_edges(radius: float, is_dense: bool) -> tuple[Array, float]:
    """Return the discs' radii, and the step between them."""
    step = max(_DISC_STEP * radius, (_WIDEST_DISC - radius) / _MOST_DISCS)
    first = step if is_dense else min(radius, _WIDEST_DISC - step / 2)
    return np.arange(first, _WIDEST_DISC, step), step


@lru_cache(maxsize=2)
def _disc_transforms(grid: Grid, radius: float, is_dense: bool) -> Array:
    edges, step = _disc_edges(radius, is_dense)
    x = TAU * edges[:, None, None, None] * grid.radii_3d.clip(1e-3)
    soft = np.exp(-2 * (step * grid.radii_3d) ** 2)
    return single(scipy.special.j1(x) / x * soft * grid.centring_signs)


def density_unit(homolog: Volume) -> float:
    """Return the density that a model's homolog has as 1."""
    return interior_level(homolog.blurred(_ATOMS_BLURRED_ANGSTROM))


def body_of(homolog: Volume, radius_angstrom: float) -> Body:
    """The `homolog` is centred and on the axes, in any units."""
    density = Volume(single(homolog.data / density_unit(homolog)), homolog.voxel_size_angstrom)
    return Body(density, radius_angstrom)


def alignment_resolution_angstrom(homolog: Volume, radius_angstrom: float, order: int) -> float:
    """Return the coarsest resolution at which a molecule's views can be told apart."""
    smooth = homolog.blurred(_ATOMS_BLURRED_ANGSTROM)
    filled = np.sum(smooth.data > interior_level(smooth) / 2) * homolog.voxel_size_angstrom**3
    return min(
        radius_angstrom / _ALIGNMENT_SHELLS, float(filled / order / _ALIGNMENT_CELLS) ** (1 / 3)
    )


def _first_ring_gains(power: Array) -> Array:
    """Unfiltered images have most of their power at low frequencies, so a dip there is a filter's.

    Only those rings and the filter's edge get gains of their own. A round molecule has a single
    value in each ring, so with more of them it would fit any images at all.
    """
    relative = power / (np.median(power) + 1e-30)
    dipped = int(np.argmax(relative > _FILTERED))
    return np.append(np.sqrt(relative[: 2 * dipped].clip(max=1)), 1)


def initial_model(images: Images, widest: Grid, grid: Grid, body: Body) -> ForwardModel:
    """The `images` are on the `widest` grid. As yet, all of their power counts as noise."""
    radius, few = min(body.radius_angstrom / grid.width_angstrom, 0.5), images[:CHUNK]
    flipped = few.flipped()
    imaging = Imaging(
        envelope=np.ones(1),
        ring_gains=_first_ring_gains(widest.ring_means(np.mean(np.abs(flipped) ** 2, axis=0))),
        noise=power_within(widest, flipped, radius),
        centring_error=_CENTRING * radius,
    )
    model = ForwardModel(grid=grid, body=body, imaging=imaging)
    power = np.mean(np.abs(slices_all_round(model.padded(0.0), grid)) ** 2, axis=0, dtype=float)
    ratios = power * few.within(grid).ctf_squared.mean(axis=0) * model.inverse_noise / 2
    gain = np.sqrt(_SIGNAL_SHARE * ratios.sum() / (ratios**2).sum())
    return model.with_imaging(envelope=np.full(1, gain))
