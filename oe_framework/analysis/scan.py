"""Scanning a difference map for mass that neither noise nor the model's own error explains.

The map is weighed in Gaussian windows of several widths: a scale-space search (Siegmund and
Worsley, 1995, doi:10.1214/aos/1176324539). The noise is what the half sets disagree on. The
model's error is what they agree on over the unchanged parts of the molecule, up to what a true
model leaves. The solvent has no say in it, since a binder may fill all of that.
"""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import scipy

from oe_framework.analysis.difference_map import WIDTHS, Comparison
from oe_framework.analysis.evidence import SMOOTHING_ANGSTROM
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.voxels import distance_angstrom
from oe_framework.model.mask import SURFACE
from oe_framework.runtime.parallel import side_by_side, threaded_map

# Å from the surface. A model errs within the first, where its side chains and water are. Past the
# second lie the neighbours, which are no better known. Between them is clear solvent.
_MODELLED, _CLEAR = 4.0, 35.0
# Real particles depart from their own models by 0.07 to 0.09 of the interior's density. A
# deviation past this is a difference itself, and must not hide others.
_MOST_ERROR = 0.13
_DETAIL_ANGSTROM = 5.0, 9.0  # The misfit is measured in the difference of these two blurs.
_POWER_SCATTER = 4.0  # The relative variance of one power less another, in a single cell.
_RESOLUTION_VOXELS = 7  # A filter this wide reaches about one resolution each way.
# An error that is smooth enough to reach the solvent is on the molecule too, and about as large.
_MOST_IN_SOLVENT = 1.5
_FALSE_ALARMS = 0.005  # The share of runs in which a Gaussian error would pass for a site.
_MAD = 1.48  # A Gaussian's deviation, over the median of its absolute values.

Voxel = tuple[int, ...]


@attrs.frozen(kw_only=True)
class Error:
    """The deviation of a window's height where nothing differs.

    Attributes:
        misfit: the part that both half sets share, which more particles would leave.
    """

    noise: float
    misfit: float
    least: float

    @property
    def lasting(self) -> float:
        return max(self.misfit, self.least)


@attrs.frozen(kw_only=True, eq=False)
class Window:
    """A comparison in one width of window. Arrays hold the searched voxels.

    Attributes:
        heights: what the lower of the two half sets shows, with its sign.
        exposure: from 0 in clear solvent, to 1 where the model's own error has its full say.
    """

    width_angstrom: float
    heights: Array
    exposure: Array
    on_model: Error
    in_solvent: Error

    def lasting_error(self, exposure: Any) -> Any:
        """Return the error that more particles would leave, for one exposure or an array."""
        low = self.in_solvent.lasting**2
        return np.sqrt(low + max(self.on_model.lasting**2 - low, 0) * exposure)

    def exposure_at(self, gap_angstrom: float) -> float:
        """Return the exposure this far from a flat surface."""
        return math.erfc((gap_angstrom - _MODELLED) / self.width_angstrom) / 2

    @property
    def noise(self) -> float:
        return max(self.on_model.noise, self.in_solvent.noise)

    @property
    def z_scores(self) -> Array:
        return self.heights / np.hypot(self.lasting_error(self.exposure), self.noise)


@attrs.frozen(eq=False)
class Scan:
    """A comparison, with some pieces taken out of it.

    Attributes:
        taken: those pieces' density. They are part of the model now, and have its error.
    """

    comparison: Comparison
    taken: Array

    @cached_property
    def windows(self) -> list[Window]:
        """From the narrowest to the widest."""
        pairs = list(zip(WIDTHS, self.comparison.folds, strict=True))
        side_by_side(lambda: self._modelled, lambda: self._unchanged)  # Each window needs them.
        return list(threaded_map(lambda pair: self._window(*pair), pairs))

    @cached_property
    def threshold(self) -> float:
        """The z-score that chance passes anywhere in the map, in so few runs as `_FALSE_ALARMS`.

        A Gaussian field has about cells · z² exp(−z²/2)/√π peaks over z (Worsley et al., 1996,
        Human Brain Mapping 4, 58). Both signs and all windows are counted.
        """
        cells = 2 * self.comparison.cells * np.sum(WIDTHS**-3) / np.sqrt(np.pi)
        z = np.linspace(8, 3, 101)
        return float(z[cells * z**2 * np.exp(-(z**2) / 2) < _FALSE_ALARMS].min())

    @cached_property
    def misfit(self) -> float:
        """What the half sets surely agree on besides the pieces, over the homolog's own detail.

        It is measured on the molecule, at the scale of a helix and the gaps between helices. Finer
        detail is the poses' own doing, and the coarsest is the neighbours' and the water's.
        """
        comparison, free = self.comparison, self.taken == 0
        where, voxel = (
            self._solid & free & comparison.searched,
            comparison.homolog.voxel_size_angstrom,
        )
        if not where.any():
            return 0.0

        def power(values: Array) -> float:
            fine, coarse = (Volume(values, voxel).blurred(each).data for each in _DETAIL_ANGSTROM)
            return float(np.mean((fine - coarse)[where] ** 2))

        left, noise = (
            power(each.data * free) for each in (comparison.difference, comparison.noise)
        )
        cells = comparison.cells * where.sum() / comparison.searched.sum()
        sure = left - noise * (1 + 2 * np.sqrt(_POWER_SCATTER / cells))
        detail = power(comparison.homolog.data + comparison.contrast_error)
        return float(np.sqrt(max(sure, 0) / detail))

    def _window(self, width: float, folds: Array) -> Window:
        comparison, fidelity = self.comparison, self.comparison.fidelity
        searched, width_angstrom = (
            comparison.searched,
            float(width * comparison.scale.blur_angstrom),
        )
        left, noise = (
            self.widened(each.data * (self.taken == 0), width)[searched] / folds
            for each in (comparison.difference, comparison.noise)
        )

        def error(where: Array, least: float, most: float) -> Error:
            """Medians are hardly moved by the pieces that have yet to be found."""
            where = where if where.any() else np.ones_like(where)
            whole, own = (_MAD * _median(np.abs(each[where])) for each in (left, noise))
            misfit = min(fidelity.tails * max(whole**2 - own**2, 0) ** 0.5, most)
            return Error(
                noise=own, misfit=misfit, least=least * SMOOTHING_ANGSTROM / width_angstrom
            )

        clear = (self._depths > 2 * _MODELLED) & (self._depths < _CLEAR)
        on_model = error(self._unchanged[searched], fidelity.least_error, _MOST_ERROR)
        most = _MOST_IN_SOLVENT * np.hypot(on_model.misfit, on_model.noise / 2)
        return Window(
            width_angstrom=width_angstrom,
            heights=np.sign(left) * (np.abs(left) - np.abs(noise)).clip(0),
            exposure=self._modelled.blurred(width_angstrom / 2**0.5).data[searched].clip(0, 1),
            on_model=on_model,
            in_solvent=error(clear[searched], fidelity.least_solvent_error, most),
        )

    @property
    def _solid(self) -> Array:
        return self.comparison.homolog.data > SURFACE

    @cached_property
    def _depths(self) -> Array:
        """Each voxel's distance from the homolog and the pieces that were taken."""
        gaps, voxel = self.comparison.gaps_angstrom, self.comparison.homolog.voxel_size_angstrom
        if not self.taken.any():
            return gaps
        return np.minimum(gaps, distance_angstrom(self.taken != 0, voxel, _CLEAR))

    @cached_property
    def _modelled(self) -> Volume:
        """From 0 to 1, how much of the model's own error each voxel has."""
        voxel = self.comparison.homolog.voxel_size_angstrom
        full = (self.comparison.gaps_angstrom <= _MODELLED) | (self._depths >= _CLEAR)
        beside = scipy.ndimage.maximum_filter(np.abs(self.taken), _RESOLUTION_VOXELS).clip(0, 1)
        return Volume(single(np.maximum(full, beside**2)), voxel)

    @cached_property
    def _unchanged(self) -> Array:
        """The molecule, less what is high and past three deviations: that may be the next piece."""
        free = self.taken == 0
        size = np.abs(self.comparison.difference.data) * free * self.comparison.searched
        least = max(size.max() / 2, 3 * _MAD * np.median(size[self._solid]))
        return self._solid & free & ~scipy.ndimage.maximum_filter(size > least, 3)

    def widened(self, values: Array, width: float) -> Array:
        """Blur a map on, until its blur is this many times the comparison's."""
        more = self.comparison.scale.blur_angstrom * (width**2 - 1) ** 0.5
        volume = Volume(values, self.comparison.homolog.voxel_size_angstrom)
        return volume.blurred(more).data if more else values

    def summit(self, spent: Array) -> tuple[Voxel, Volume, float] | None:
        """Return the highest summit that is significant, in the narrowest window that has one.

        With it come the whole difference in that window, and its highest z-score in any.
        """
        comparison, scores = self.comparison, [each.z_scores for each in self.windows]
        searched = comparison.searched
        for width, z_scores in zip(WIDTHS, scores, strict=True):
            if not (np.abs(z_scores) > self.threshold).any():
                continue
            whole = self.widened(comparison.difference.data, width)
            size = np.abs(whole)
            is_summit = (size == scipy.ndimage.maximum_filter(size, 3)) & ~spent
            stands = is_summit[searched] & (np.sign(whole[searched]) * z_scores > self.threshold)
            if stands.any():
                best = np.argmax(size[searched] * stands)
                z_score = max(abs(float(each[best])) for each in scores)
                voxel = tuple(np.argwhere(searched)[best])
                return voxel, attrs.evolve(comparison.difference, data=whole), z_score
        return None


def _median(values: Array) -> float:
    """NumPy's own takes ten times as long: it looks for three places at once, off the vectors."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
