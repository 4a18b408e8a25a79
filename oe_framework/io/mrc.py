"""MRC/CCP4 headers, maps and stacks."""

import math
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import Any

import attrs
import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from oe_framework._version import VERSION
from oe_framework.data.volume import Volume, sinc_matrix
from oe_framework.io.kinds import refuse_other_formats
from oe_framework.io.placing import first_voxel_angstrom, is_ccp4
from oe_framework.maths.arrays import Array, centred_axis
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike, read_up_to, reading, writing
from oe_framework.runtime.packing import too_large, unpacked_limit

MAX_BOX = 2048
MAX_VOXELS = 1300**3
_ALWAYS_ALLOWED_MAP_BYTES = 1 << 30  # A mask shrinks far more than other files when packed.
_MOST_ELONGATION = 4  # A box that is longer than this for its width is a stack of images.
_USUAL_ELONGATION = 2  # Of a map that was cropped to its molecule.
_LABEL = "oe_framework"
_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}


@attrs.frozen
class Header:
    """Where the numbers in an MRC file are. `shape` is (sections, rows, columns)."""

    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    data_offset: int
    fields: Any = attrs.field(eq=False, repr=False)

    @property
    def data_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(stream: BufferedIOBase, path: Path) -> Header:
    """Read a header. Real files have wrong machine stamps, so the sizes decide the byte order."""
    raw = stream.read(HEADER_DTYPE.itemsize)
    for order in "<>" if len(raw) == HEADER_DTYPE.itemsize else "":
        fields = np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order))[0]
        nz, ny, nx, mode, extra = (int(fields[k]) for k in ("nz", "ny", "nx", "mode", "nsymbt"))
        if min(nx, ny, nz) < 1 or max(nx, ny) >= 1 << 16 or not 0 <= mode <= 101 or extra < 0:
            continue
        if mode not in _MODES or max(nx, ny) > MAX_BOX:
            refuse_other_formats(raw, path)
        if mode not in _MODES:
            raise InputError(f"{path}: MRC mode {mode} is not supported. Save it as float32")
        if max(nx, ny) > MAX_BOX:
            raise InputError(
                f"{path}: {nx} × {ny} pixels is past the limit of {MAX_BOX}. "
                "If this is a micrograph, extract the particles first"
            )
        return Header((nz, ny, nx), np.dtype(order + _MODES[mode]), len(raw) + extra, fields)
    refuse_other_formats(raw, path)
    raise InputError(f"{path}: this is not an MRC file, or its header is damaged. Check the path")


def byte_type(sample: Array) -> np.dtype[Any]:
    """Return the true type of some (..., y, x) data. Mode 0 is unsigned in old and IMOD files.

    Read with the wrong sign, neighbouring pixels jump by 256 wherever they cross the seam.
    """
    if sample.dtype != np.int8:
        return sample.dtype
    signed, unsigned = (
        np.abs(np.diff(x.astype(np.int16))).mean() for x in (sample, sample.view(np.uint8))
    )
    return np.dtype(np.uint8 if unsigned < signed else np.int8)


def truncated(path: Path, header: Header, found_bytes: int) -> InputError:
    """Make the error for a file that ends before its data do."""
    whole = max(found_bytes, 0) * header.shape[0] // header.data_bytes
    return InputError(
        f"{path}: the file is cut short; it ends in image or section {whole + 1} of "
        f"{header.shape[0]}. Copy it again"
    )


def read_map(path: PathLike, *, voxel_size_angstrom: float | None = None) -> Volume:
    """Read an MRC or CCP4 map, packed or not, into (z, y, x) order with cubic voxels.

    `voxel_size_angstrom` replaces the header's.
    """
    path = Path(path)
    with reading(path) as stream:
        header = read_header(stream, path)
        _check_shape(header, path)
        stream.seek(header.data_offset)
        limit = max(_ALWAYS_ALLOWED_MAP_BYTES, unpacked_limit(path))
        if header.data_bytes > limit and not isinstance(stream, BufferedReader):
            raise too_large(path)
        raw = read_up_to(stream, header.data_bytes)
        if 0 < header.data_bytes - len(raw) == header.fields["nsymbt"]:
            # Some early EMDB maps announce an extended header that they do not have.
            stream.seek(HEADER_DTYPE.itemsize)
            raw = read_up_to(stream, header.data_bytes)
    if len(raw) < header.data_bytes:
        raise truncated(path, header, len(raw))
    data = np.frombuffer(raw, header.dtype).reshape(header.shape)
    data = data.view(byte_type(data)).astype(np.float32, copy=False)
    if not np.isfinite(data).all():
        raise InputError(f"{path}: the map holds NaN or infinite values. Set them to zero")
    axes = [int(header.fields[key]) for key in ("maps", "mapr", "mapc")]
    if any(axes) and sorted(axes) != [1, 2, 3]:
        raise InputError(f"{path}: the header's axis order {axes[::-1]} is not valid. Mend it")
    order = [axes.index(axis) for axis in (3, 2, 1)] if any(axes) else [0, 1, 2]
    data = data.transpose(order)
    sizes = _voxel_sizes(header, data.shape, path, voxel_size_angstrom)
    first, warnings = first_voxel_angstrom(header.fields, path, order, sizes)
    middle = (first + np.array(data.shape) // 2 * sizes)[::-1]
    return Volume(
        _with_cubic_voxels(data, sizes),
        max(sizes),
        middle_angstrom=middle,
        path=path,
        warnings=tuple(warnings),
    )


def looks_like_map(path: Path, *, roughly: bool) -> bool:
    """A cube is one, or `roughly` a cube, as is a CCP4 file, unless its name says it is a stack."""
    with reading(path) as stream:
        header = read_header(stream, path)
    if ".mrcs" in path.suffixes or min(header.shape) == 1:
        return False
    elongation = max(header.shape) / min(header.shape)
    return is_ccp4(path) or elongation <= (_USUAL_ELONGATION if roughly else 1)


def is_ours(path: Path) -> bool:
    """Say whether `write_mrc` wrote the file."""
    with reading(path) as stream:
        return bool(read_header(stream, path).fields["label"][0].startswith(_LABEL.encode()))


def _check_shape(header: Header, path: Path) -> None:
    sections, rows, columns = header.shape
    says_stack = ".mrcs" in path.suffixes or header.fields["ispg"] == 0
    is_stack = says_stack and rows == columns and sections > _MOST_ELONGATION * rows
    if min(header.shape) < 4 or sections > MAX_BOX or is_stack:
        raise InputError(f"{path}: its shape is {header.shape}. Give a 3D map, not images")
    if math.prod(header.shape) > MAX_VOXELS:
        raise InputError(f"{path}: {header.shape} is past the limit of 1300³ voxels. Bin the map")


def _voxel_sizes(
    header: Header, shape: tuple[int, ...], path: Path, given: float | None
) -> list[float]:
    fields = header.fields
    angles = [float(angle) for angle in fields["cellb"].item()]
    if any(angles) and not np.allclose(angles, 90, atol=0.01):
        raise InputError(
            f"{path}: the cell is skewed (angles {', '.join(f'{a:g}' for a in angles)}), as in a "
            "crystal. Resample the molecule onto a rectangular grid"
        )
    sizes = [
        given or float(fields["cella"][axis]) / (int(fields["m" + axis]) or size)
        for axis, size in zip("zyx", shape, strict=True)
    ]
    if not (all(0.05 < size < 1000 for size in sizes) and max(sizes) < 10 * min(sizes)):
        raise InputError(
            f"{path}: the header gives no usable voxel size ({sizes[2]:g}, {sizes[1]:g}, "
            f"{sizes[0]:g} Å). Give it with --homolog-voxel-size"
        )
    return sizes


def _with_cubic_voxels(data: Array, sizes: list[float]) -> Array:
    voxel = max(sizes)
    if not np.allclose(sizes, voxel, rtol=1e-4):
        for size in sizes:
            positions = centred_axis(round(len(data) * size / voxel)) * voxel
            matrix = sinc_matrix(len(data), size, positions, voxel).astype(np.float32)
            data = np.tensordot(data, matrix, (0, 1))
    return np.ascontiguousarray(data)


def write_map(path: PathLike, volume: Volume, *, overwrite: bool = False) -> None:
    """Write a float32 MRC map, in the form that RELION takes as a reference."""
    with writing(Path(path), overwrite=overwrite) as scratch:
        write_mrc(scratch, volume)


def write_mrc(path: Path, volume: Volume, *, stack: bool = False) -> None:
    """Write straight to `path`, which should be in a staging folder."""
    with mrcfile.new(path, np.ascontiguousarray(volume.data, dtype="<f4")) as mrc:
        if stack:
            mrc.set_image_stack()
        mrc.voxel_size = volume.voxel_size_angstrom
        mrc.header.origin = tuple(
            volume.middle() - attrs.evolve(volume, middle_angstrom=None).middle()
        )
        mrc.header.label[0] = f"{_LABEL} {VERSION}"
