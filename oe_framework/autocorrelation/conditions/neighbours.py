"""Other particles in the box.

A neighbour is the molecule itself, in a view of its own, moved by r in any direction. On average
that multiplies Σ(k1, k2, ψ) by J0(2π r |k1 − k2|), so each ring of neighbours is a linear term.

What pairs of neighbours add is not so simple, since they keep out of each other's way. It lies
in the span of their mean images, and `unmodelled_blocks` gives that, for the fit to leave alone.
"""

from typing import ClassVar

import attrs
import numpy as np
import scipy

from oe_framework.autocorrelation.conditions.base import Condition
from oe_framework.autocorrelation.forward import Effects, Forward, Linearisation
from oe_framework.covariance.base import Covariance
from oe_framework.covariance.crowding import Crowding
from oe_framework.covariance.transfer import Transfer, separations
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.arrays import TAU, Array, single
from oe_framework.maths.bessel import BesselTable
from oe_framework.runtime.parallel import shared_map

_SPACING = 0.7  # Between rings, in resolutions: about the finest that the band tells apart.
_FINEST_ANGSTROM = 8.0  # No pick is placed so well that a finer band would tell more rings apart.
_RING_WIDTH = 0.4  # A ring's deviation, in spacings, so that the rings add up evenly.
_SPARE_ORDERS = 8  # Astigmatism and centring errors bring in orders past those that are measured.
_DEVIATION = 3.0  # Of the count in one ring. A close-packed layer has 6 at contact.
_PHASE_STEP = 0.004  # Radians between the values of a ring that are looked up.
_SPAN_SPACING = 1 / 3  # In resolutions: fine enough to stand for every distance.


@attrs.frozen(eq=False)
class Neighbours(Condition):
    """The mean number of neighbours in each of some rings. A sparse grid has no rings.

    Attributes:
        distances_angstrom: (rings,) from the particle's centre to theirs.
        blocks: (rings, orders, nodes, nodes) what one neighbour there adds to the clean Σ.
    """

    name: ClassVar[str] = "neighbours"
    is_of_its_band: ClassVar[bool] = True

    distances_angstrom: Array
    blocks: Array

    @classmethod
    def build(cls, forward: Forward, homolog: Spectrum) -> "Neighbours":
        band, covariance = forward.band, forward.covariance
        if covariance.crowding is None:
            return cls(np.zeros(0), np.zeros(0))
        spacing = _SPACING * max(band.resolution_angstrom, _FINEST_ANGSTROM)
        distances = covariance.crowding.distances_angstrom(covariance.radius_angstrom, spacing)
        own = forward.linearise(forward.pack(homolog.values), forward.no_effects()).clean
        orders = forward.weights.orders + _SPARE_ORDERS
        # Enough angles for the product of the farthest ring and the molecule not to alias.
        angles = (orders + len(own) + int(TAU * band.limit * distances[-1])) // 2 + _SPARE_ORDERS
        apart, mean = separations(band, angles), mean_projection(homolog)
        step = _PHASE_STEP / (TAU * distances[-1])
        table, cells = (
            np.arange(int(apart.max() / step) + 2) * step,
            np.rint(apart / step).astype(np.int32),
        )
        blocks = np.empty((len(distances), orders, band.size, band.size), np.float32)

        def fill(index: int) -> None:
            distance = distances[index]
            ring = single(_ring(table, distance, spacing)).take(cells)
            blocks[index] = Transfer(ring).apply(own, orders)
            # The neighbour's mean image also pairs with the particle's own.
            paired = np.outer(mean, mean * _ring(band.nodes, distance, spacing))
            blocks[index, 0] += paired + paired.T

        shared_map(fill, range(len(blocks)), 2 * angles * blocks.size)
        return cls(distances, blocks)

    def start(self) -> Array:
        return np.zeros(len(self.blocks))

    def prior(self, values: Array) -> Array:
        return np.eye(len(values)) / _DEVIATION

    def on_images(self, effects: Effects, values: Array) -> Effects:
        if not len(values):
            return effects
        return attrs.evolve(effects, surroundings=np.tensordot(single(values), self.blocks, 1))

    def columns(self, here: Linearisation) -> list[Array]:
        return shared_map(here.observe, list(self.blocks), len(self.blocks) * here.forward.work)


def mean_projection(spectrum: Spectrum) -> Array:
    """Return (nodes,): the transform of a map's projection, averaged over all views."""
    return spectrum.values[0, 0] / np.sqrt(4 * np.pi)


def unmodelled_blocks(covariance: Covariance, crowding: Crowding, mean: Array) -> Array:
    """Return (M, J, J): the span and size of what pairs of neighbours may add.

    `mean` is (nodes,): a particle's mean projection, on the images' scale. In order m, that of a
    neighbour at r is μ(k) h²(k) J_m(2π r k).
    """
    k, sums = covariance.band.nodes, covariance.sums
    spacing = _SPAN_SPACING * covariance.band.resolution_angstrom
    distances = crowding.distances_angstrom(covariance.radius_angstrom, spacing)
    counts = crowding.per_square_angstrom * TAU * distances * spacing
    orders = np.arange(len(covariance.used))[:, None, None]
    phases = TAU * np.outer(k, distances)
    waves = BesselTable.up_to(max(len(orders), phases.max())).at(orders, phases)
    images = covariance.projector @ ((mean * sums.ctf_power / sums.count)[:, None] * waves)
    blocks = TAU * (images * counts) @ images.mT
    # In order 0 the neighbours add up in step, at least those on one side of the particle.
    blocks[0] *= 1 + counts.sum() / 4
    return blocks


def _ring(frequencies: Array, distance_angstrom: float, spacing_angstrom: float) -> Array:
    """Return the transform of a soft ring of unit mass."""
    softness = np.exp(-2 * (np.pi * _RING_WIDTH * spacing_angstrom * frequencies) ** 2)
    return scipy.special.j0(TAU * distance_angstrom * frequencies) * softness
