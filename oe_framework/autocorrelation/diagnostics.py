"""The curves that show how well the model describes the images."""

import attrs
import numpy as np

from oe_framework.autocorrelation.images import ImageAutocorrelation
from oe_framework.covariance.transfer import multiplicities
from oe_framework.data.spectrum import Spectrum
from oe_framework.maths.angles import view_directions
from oe_framework.maths.arrays import Array


@attrs.frozen(kw_only=True, eq=False)
class Diagnostics:
    """All curves are over `frequencies`, in 1/Å. Powers are of the signal, over the noise.

    Attributes:
        view_density: (tilts, rots) on an even grid of 0 to 90° by −180 to 180°, with mean 1.
    """

    frequencies: Array
    measured_power: Array
    homolog_power: Array
    map_power: Array
    corner_noise: Array
    fitted_noise: Array
    envelope: Array
    view_density: Array
    centring_error_angstrom: float

    @classmethod
    def of(
        cls, fitted: ImageAutocorrelation, difference: Spectrum, centring_error_angstrom: float
    ) -> "Diagnostics":
        """`difference` is the map's, from `fitted.reference`."""
        model = fitted.likelihood.forward
        covariance, noise = model.covariance, fitted.covariance.noise_spectrum
        # The steerable functions vanish at the band limit, so stop a little short of it.
        shown = (model.band.nodes > 0.04 * model.band.limit) & (
            model.band.nodes < 0.95 * model.band.limit
        )
        functions = covariance.functions[..., shown]

        def power(blocks: Array) -> Array:
            return multiplicities(len(blocks)) @ (functions * (blocks @ functions)).sum(axis=1)

        floor = power(covariance.noise_blocks(noise))
        scale = np.maximum(floor, 1e-4 * power(covariance.second_moment).max())
        directions = view_directions()
        return cls(
            frequencies=model.band.nodes[shown],
            measured_power=(power(covariance.second_moment) - floor) / scale,
            homolog_power=power(fitted.signal()) / scale,
            map_power=power(fitted.signal(difference)) / scale,
            corner_noise=covariance.noise_spectrum[shown],
            fitted_noise=noise[shown],
            envelope=fitted.envelope[shown],
            view_density=model.views.density(
                fitted.effects.views, directions.reshape(-1, 3)
            ).reshape(directions.shape[:2]),
            centring_error_angstrom=centring_error_angstrom,
        )
