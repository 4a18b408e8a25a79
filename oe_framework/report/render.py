"""Pictures of maps, as (rows, columns, 3) arrays of bytes: shaded surfaces and slices."""

from collections.abc import Sequence
from functools import lru_cache

import attrs
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from oe_framework.data.volume import Volume, sinc_matrix
from oe_framework.maths.arrays import Array, single

Colour = tuple[int, int, int]
GREY, BLUE, GREEN, MAGENTA = (188, 188, 188), (111, 163, 214), (27, 170, 90), (210, 60, 165)
# For each direction of view, the array's axes as (depth, up, right).
VIEWS = {"x": (2, 0, 1), "y": (1, 0, 2), "z": (0, 1, 2)}
_LIGHT = np.array([0.8, 0.45, -0.4]) / np.linalg.norm([0.8, 0.45, -0.4])
_DEPTHS = 56
_SATURATED = 0.002  # Of the pixels, at each end of a grey scale.


def _zoomed(volume: Volume, view: str, radius_angstrom: float, depths: Array, size: int) -> Array:
    """Interpolate to (depths, size, size), with the nearest plane and the top row first."""
    data, voxel = single(volume.data).transpose(VIEWS[view]), volume.voxel_size_angstrom
    # Seen from −y, x runs to the right and z up, so no view is a mirror image.
    deep = single(sinc_matrix(len(data), voxel, depths * (-1 if view == "y" else 1), voxel))
    up, right = (_across(length, voxel, radius_angstrom, size) for length in data.shape[1:])
    for matrix in (deep, up[::-1], right):
        data = np.tensordot(data, matrix, (0, 1))
    return data


@lru_cache(maxsize=2)
def _across(length: int, voxel_angstrom: float, radius_angstrom: float, size: int) -> Array:
    positions = np.linspace(-radius_angstrom, radius_angstrom, size)
    return single(sinc_matrix(length, voxel_angstrom, positions, voxel_angstrom))


@attrs.frozen(eq=False)
class Surface:
    """For each pixel, the depth from 0 to 1 or infinite, and the brightness."""

    depth: Array
    shade: Array


def field(volume: Volume, view: str, radius_angstrom: float, size: int = 220) -> Array:
    """Return the map as it lies before the eye, for `surface`."""
    depths = np.linspace(radius_angstrom, -radius_angstrom, _DEPTHS)
    return _zoomed(volume, view, radius_angstrom, depths, size)


def surface(field: Array, level: float) -> Surface:
    """Find the first crossing of a level. A negative one encloses what lies below it."""
    inside, size = field > level if level > 0 else field < level, field.shape[1]
    rows, columns = np.nonzero(inside.any(axis=0))
    first = inside[:, rows, columns].argmax(axis=0).clip(1)

    def at(down: int, right: int) -> Array:
        where = (rows + down).clip(0, size - 1), (columns + right).clip(0, size - 1)
        return np.stack([field[first - 1, *where], field[first, *where]]) / (level or 1)

    before, after = at(0, 0)
    share = np.clip((1 - before) / np.maximum(after - before, 1e-9), 0, 1)
    down, right = (
        ((at(*s) - at(-s[0], -s[1])) * [1 - share, share]).sum(0) * size / 2
        for s in ((1, 0), (0, 1))
    )
    normal = np.stack([(after - before) * len(field), down, -right], axis=-1)
    lit = np.maximum(normal @ _LIGHT / (np.linalg.norm(normal, axis=-1) + 1e-9), 0)
    depth, shade = np.full((size, size), np.inf), np.zeros((size, size))
    depth[rows, columns] = (first + share) / len(field)
    shade[rows, columns] = (0.35 + 0.75 * lit) * (1.15 - 0.55 * depth[rows, columns])
    return Surface(depth, shade)


def painted(*layers: tuple[Surface, Colour]) -> Array:
    """Later layers show through earlier ones that hide them, so a buried difference is seen."""
    shape = layers[0][0].depth.shape
    image, nearest = np.full((*shape, 3), 255.0), np.full(shape, np.inf)
    for layer, colour in layers:
        seen = np.isfinite(layer.depth)
        cover = np.where(layer.depth <= nearest, 1.0, 0.55)[seen, None]
        image[seen] = image[seen] * (1 - cover) + cover * layer.shade[seen, None] * colour
        nearest = np.minimum(nearest, layer.depth)
    return image.clip(0, 255).astype(np.uint8)


def section(
    volume: Volume,
    view: str,
    depth_angstrom: float,
    radius_angstrom: float,
    peak: float,
    size: int = 220,
) -> Array:
    """Draw one plane: white at zero, dark blue at `peak`, and red at minus that."""
    depth = np.array([depth_angstrom * (-1 if view == "y" else 1)])
    values = _zoomed(volume, view, radius_angstrom, depth, size)[0] / (peak or 1)
    return signed_colours(values)


def signed_colours(values: Array) -> Array:
    stops = np.array([(120, 10, 30), (235, 130, 100), (255, 255, 255), (95, 160, 205), (8, 40, 90)])
    channels = [np.interp(values, np.linspace(-1, 1, 5), channel) for channel in stops.T]
    return np.stack(channels, axis=-1).astype(np.uint8)


def greys(images: Array, pixel_angstrom: float, radius_angstrom: float, size: int) -> list[Array]:
    """Draw the middle of (n, y, x) images on one grey scale, as (size, size) bytes with y up."""
    radius = min(radius_angstrom, (images.shape[-1] / 2 - 1) * pixel_angstrom)
    across = np.linspace(-radius, radius, size)
    matrix = sinc_matrix(images.shape[-1], pixel_angstrom, across, pixel_angstrom)
    zoomed = matrix[::-1] @ images @ matrix.T
    darkest, brightest = np.quantile(zoomed, [_SATURATED, 1 - _SATURATED])
    return list(np.interp(zoomed, (darkest, brightest), (0, 255)).astype(np.uint8))


def annotated(
    pixels: Array, view: str, radius_angstrom: float, centres: Sequence[Array] = ()
) -> Array:
    """Add a scale bar, and a number at each of some (x, y, z)."""
    picture, size = Image.fromarray(pixels), len(pixels)
    draw, font, per_angstrom = (
        ImageDraw.Draw(picture),
        ImageFont.load_default(13),
        size / (2 * radius_angstrom),
    )
    length = max(step for step in (10, 20, 50, 100, 200) if step <= max(radius_angstrom * 0.6, 10))
    draw.line([(6, size - 6), (6 + length * per_angstrom, size - 6)], "black", 3)
    draw.text((6, size - 10), f"{length / 10:g} nm", "black", font, "ls")  # Its font has no Å.
    for number, centre in reversed(list(enumerate(centres, start=1))):
        _, up, right = per_angstrom * np.asarray(centre)[::-1][list(VIEWS[view])]
        place = size / 2 + right, size / 2 - up
        draw.text(place, str(number), "black", font, "mm", stroke_width=2, stroke_fill="white")
    return np.asarray(picture)
