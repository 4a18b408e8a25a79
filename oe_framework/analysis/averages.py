"""Pictures of the particles themselves: averages in a few views, and some single picks."""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy

from oe_framework.data.particles import Particles
from oe_framework.data.sorting import ParticleClass, Sorted
from oe_framework.data.volume import Volume, sinc_matrix
from oe_framework.maths.angles import euler_matrices, view_directions
from oe_framework.maths.arrays import TAU, Array, centred_axis, fibonacci_hemisphere, single
from oe_framework.maths.nufft import fourier_samples, sum_of_waves
from oe_framework.maths.symmetry import Symmetry
from oe_framework.runtime.parallel import threaded_map

_VIEWS, _CANDIDATES = 5, 400
_WIDEST_DEGREES = 14.0  # Past this, a view's particles no longer look alike.
_APART_DEGREES = 50.0  # Between two views, without symmetry. A group leaves less room.
_FEWEST, _MOST = 10, 200  # Particles in an average.
_MOST_PROJECTED = 40  # Their poses blur a projection much as all of them would.
_LEAST_CTF_POWER = 0.05  # Damps the correction where the CTFs pass next to nothing.
_PICKS = 10
_PICK_BLUR = 0.035  # Of the box. One image shows nothing finer.
_BATCH = 50
_MOST_VIEWS, _VIEW_BLUR = 4000, 0.15  # The blur is in radians.


@attrs.frozen(kw_only=True, eq=False)
class View:
    """The average of `count` particles, and the projections that have the same poses and CTFs."""

    count: int
    particles: Array
    homolog: Array
    map: Array


@attrs.frozen(kw_only=True, eq=False)
class Averages:
    """All images are (y, x), on the maps' grid, with the molecule bright.

    Attributes:
        kept, dropped: (n, y, x) a few picks of each sort.
        view_density: (tilts, rots) on an even grid of 0 to 90° by −180 to 180°, with mean 1.
    """

    views: tuple[View, ...]
    kept: Array
    dropped: Array
    view_density: Array
    pixel_size_angstrom: float


@attrs.frozen(eq=False)
class _Aligned:
    """The particles of one view.

    Attributes:
        poses: (n, 3, 3) the symmetry copy of each one's pose that is nearest to the view.
        turns: (n, 2, 2) take the view's (x, y) to each one's. One that is seen from behind is a
            mirror image, so a turn may be a reflection.
    """

    particles: Particles
    poses: Array
    turns: Array

    def thinned(self, most: int) -> "_Aligned":
        rows = _evenly(len(self.turns), most)
        return _Aligned(self.particles[rows], self.poses[rows], self.turns[rows])


def averages(sample: Sorted, homolog: Volume, whole: Volume, symmetry: Symmetry) -> Averages:
    """Average the kept particles in their commonest views, whichever state they were sorted to."""
    is_kept = sample.classes != ParticleClass.NEITHER
    kept, poses = sample.particles[is_kept], euler_matrices(sample.angles_degrees[is_kept])
    aligned = _common_views(kept, poses, symmetry)
    known, found = threaded_map(lambda volume: _projections(volume, aligned), (homolog, whole))
    seen = threaded_map(lambda each: _averaged(each, homolog), aligned)
    views = [
        View(count=len(each.turns), particles=average, homolog=one, map=other)
        for each, average, one, other in zip(aligned, seen, known, found, strict=True)
    ]
    sign = -1 if sum(np.vdot(view.particles, view.map) for view in views) < 0 else 1
    return Averages(
        views=tuple(attrs.evolve(view, particles=sign * view.particles) for view in views),
        kept=sign * _some_picks(kept, homolog),
        dropped=sign * _some_picks(sample.particles[~is_kept], homolog),
        view_density=_view_density(poses, symmetry),
        pixel_size_angstrom=homolog.voxel_size_angstrom,
    )


def _view_density(poses: Array, symmetry: Symmetry) -> Array:
    """A view, its symmetry copies and their opposites all give the same detail."""
    views = single(
        poses[_evenly(len(poses), _MOST_VIEWS // symmetry.order), 2] @ symmetry.rotations
    )
    views = views.reshape(-1, 3).T
    sums = [  # A row at a time stays in the processor's cache.
        np.exp((np.abs(row @ views) - 1) / _VIEW_BLUR**2).sum(axis=-1)
        for row in single(view_directions())
    ]
    return np.array(sums) / (_VIEW_BLUR**2 * max(views.shape[1], 1))


def _evenly(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _common_views(particles: Particles, poses: Array, symmetry: Symmetry) -> list[_Aligned]:
    directions, group = fibonacci_hemisphere(_CANDIDATES), symmetry.rotations
    closeness = np.zeros((len(poses), _CANDIDATES))
    for turn in group:
        closeness = np.maximum(closeness, np.abs(poses[:, 2] @ turn @ directions.T))
    is_near = closeness > np.cos(np.radians(_WIDEST_DEGREES))
    counts = is_near.sum(axis=0)
    views: list[_Aligned] = []
    apart = np.cos(np.radians(_APART_DEGREES) / symmetry.order ** (1 / 3))
    while len(views) < _VIEWS and counts.max() >= _FEWEST:
        best = counts.argmax()
        rows = np.argsort(-closeness[:, best])[: min(counts[best], _MOST)]
        direction = directions[best]
        frames = poses[rows] @ group[np.abs(poses[rows, 2] @ (group @ direction).T).argmax(axis=1)]
        across = np.cross((0, 0, 1), direction)  # So that z is up.
        axes = np.array([across, np.cross(direction, across)]) / np.linalg.norm(across)
        left, _, right = np.linalg.svd(frames[:, :2] @ axes.T)
        views.append(_Aligned(particles[rows], frames, left @ right))
        counts[np.abs(group @ direction @ directions.T).max(axis=0) > apart] = 0
    return views


def _frequencies(grid: Volume) -> tuple[Array, Array]:
    box, step = len(grid.data), grid.voxel_size_angstrom
    kx, ky = np.meshgrid(scipy.fft.rfftfreq(box, step), scipy.fft.fftfreq(box, step))
    return single(kx), single(ky)


def _disc(grid: Volume) -> tuple[Array, Array]:
    """Say which frequencies the grid holds in any turn, and give them in radians per pixel."""
    k = single(np.multiply(_frequencies(grid), TAU * grid.voxel_size_angstrom))
    inside = np.hypot(*k) < 0.999 * np.pi
    return inside, k[:, inside]


def _ctfs(particles: Particles, grid: Volume) -> Array:
    kx, ky = _frequencies(grid)
    values = 1.0 if particles.ctf is None else particles.ctf.evaluate(kx.ravel(), ky.ravel())
    return np.broadcast_to(values, (len(particles), kx.size)).reshape(-1, *kx.shape)


def _transforms(particles: Particles, grid: Volume) -> Array:
    """Read the images onto the grid: normalised, centred, and with their phases put right."""
    box, step = len(grid.data), grid.voxel_size_angstrom
    small = np.empty((len(particles), box, box), np.float32)
    for rows in particles.batches(_BATCH):
        batch = particles[rows]
        images = batch.images()
        images = images - images.mean(axis=(1, 2), keepdims=True)
        deviations = images.std(axis=(1, 2), keepdims=True)
        matrix = sinc_matrix(batch.box, batch.pixel_size_angstrom, centred_axis(box) * step, step)
        small[rows] = (
            single(matrix) @ images @ single(matrix.T) / np.where(deviations, deviations, 1)
        )
    (kx, ky), (x, y) = (
        _frequencies(grid),
        single(TAU * particles.origins_angstrom).T[..., None, None],
    )
    transforms = scipy.fft.rfft2(small) * np.exp(-1j * x * kx[:1]) * np.exp(-1j * y * ky[:, :1])
    return (
        transforms * np.sign(_ctfs(particles, grid)) if particles.ctf_state == "raw" else transforms
    )


def _averaged(view: _Aligned, grid: Volume) -> Array:
    """A transform that is turned falls between the grid's points, so its waves are added up."""
    particles, box = view.particles, len(grid.data)
    ctfs, (inside, k) = _ctfs(particles, grid), _disc(grid)
    weights = 1.0 if particles.ctf_state == "premultiplied" else np.abs(ctfs[:, inside])
    # Each point off the y axis stands for its opposite too. The waves start from the middle.
    factors = np.where(k[0] > 0, 2, 1) * np.exp(1j * (box // 2) * k.sum(axis=0)) / box**2
    values = _transforms(particles, grid)[:, inside] * weights * factors.astype(np.complex64)
    turned = single(view.turns.mT) @ k
    total = sum_of_waves(values.ravel(), [turned[:, axis].ravel() for axis in (1, 0)], box).real
    return _corrected(scipy.fft.rfft2(total / len(particles)), ctfs, box)


def _projections(volume: Volume, views: Sequence[_Aligned]) -> list[Array]:
    """Average a map's projections at each view's poses, as `_averaged` would have them."""
    if not views:
        return []
    box, (inside, k) = len(volume.data), _disc(volume)
    views = [view.thinned(_MOST_PROJECTED) for view in views]
    planes = np.concatenate([view.turns.mT @ view.poses[:, :2] for view in views])
    points = single(planes.mT) @ k
    values = fourier_samples(volume.data, [points[:, axis].ravel() for axis in (2, 1, 0)])
    ends = np.cumsum([len(view.turns) for view in views])
    images = []
    for view, slices in zip(views, np.split(values.reshape(len(planes), -1), ends), strict=False):
        ctfs, transform = _ctfs(view.particles, volume), np.zeros(inside.shape, complex)
        transform[inside] = np.mean(slices * ctfs[:, inside] ** 2, axis=0)
        images.append(scipy.fft.fftshift(_corrected(transform, ctfs, box)))
    return images


def _corrected(transform: Array, ctfs: Array, box: int) -> Array:
    return scipy.fft.irfft2(transform / (np.mean(ctfs**2, axis=0) + _LEAST_CTF_POWER), (box, box))


def _some_picks(particles: Particles, grid: Volume) -> Array:
    """Take them evenly from the file, so that they are not the best or the worst."""
    box = len(grid.data)
    if not len(particles):
        return np.empty((0, box, box))
    rows = _evenly(len(particles), _PICKS)
    deviation = _PICK_BLUR * box * grid.voxel_size_angstrom
    blur = np.exp(-2 * (np.pi * deviation * np.hypot(*_frequencies(grid))) ** 2)
    return scipy.fft.irfft2(_transforms(particles[rows], grid) * blur, (box, box))
