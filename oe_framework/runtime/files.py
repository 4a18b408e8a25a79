"""Opening inputs with clear errors, and writing outputs that are whole and replace no input."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from io import BufferedIOBase, BufferedReader
from pathlib import Path

from oe_framework.runtime.errors import InputError
from oe_framework.runtime.packing import DAMAGE, too_large, unpacked, unpacked_limit
from oe_framework.runtime.scratch import locked, scratch_folder

PathLike = str | os.PathLike[str]

_LONGEST_NAME_BYTES = 255  # On every common file system.
_INPUTS: ContextVar[set[object] | None] = ContextVar("inputs", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within the block, no file that this thread has read in it may be replaced or deleted."""
    before = _INPUTS.set(set())
    try:
        yield
    finally:
        _INPUTS.reset(before)


def identity(path: Path) -> object:
    """Return what is the same for every name of one file."""
    info = path.stat()
    return (info.st_dev, info.st_ino) if info.st_ino else path.resolve()


@contextmanager
def reading(path: Path) -> Iterator[BufferedIOBase]:
    """Open a file for binary reading, and unpack it on the way if it is compressed."""
    with opened(path) as stream:
        yield unpacked(stream, path)


@contextmanager
def opened(path: Path) -> Iterator[BufferedReader]:
    """Open a file as it is. Whatever goes wrong in reading it becomes an error that names it."""
    try:
        with path.open("rb") as stream:
            if (inputs := _INPUTS.get()) is not None:
                inputs.add(identity(path))
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it") from None
    except (*DAMAGE, OSError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{path}: cannot read it ({reason}). Check its access") from None
        raise InputError(
            f"{path}: the compressed data are damaged or cut short ({error}). Copy it again"
        ) from None


def read_up_to(stream: BufferedIOBase, count: int) -> bytearray:
    """Read `count` bytes or to the end. Memory grows with the file, whatever a header claimed."""
    raw = bytearray()
    while chunk := stream.read(min(1 << 24, count - len(raw))):
        raw += chunk
    return raw


def read_bytes(path: Path, limit: int) -> bytearray:
    """Read and unpack a whole file, refusing it if it passes `limit` bytes."""
    with reading(path) as stream:
        # Measure first, keeping nothing, so that an endless file costs no memory.
        most = min(limit, unpacked_limit(path))
        if stream.seek(most) == most and stream.read(1):
            if most < limit:
                raise too_large(path)
            raise InputError(
                f"{path}: it is past the limit of {limit >> 20:,} MiB for such a file. "
                "Check the path, or split the file"
            )
        stream.seek(0)
        return read_up_to(stream, limit)


def first_bytes(path: Path, count: int = 1024) -> bytes:
    """Return the start of a file, unpacked, to tell what kind it is."""
    with reading(path) as stream:
        return stream.read(count)


def check_space(folder: Path, needed_bytes: int, what: str = "the result") -> None:
    """Fail now if the disk that will hold `folder` is too full."""
    with _write_errors(folder):
        free = shutil.disk_usage(_nearest_folder(folder)).free
    if free < needed_bytes:
        raise InputError(
            f"{folder}: {what} needs {needed_bytes / 1e6:,.0f} MB, and its disk has "
            f"{free / 1e6:,.0f} MB free. Free some space, or choose another output"
        )


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Fail now if `path` could not or may not be written later.

    Call it once the inputs have been read, and before any long work.
    """
    with _write_errors(path):
        if max(map(len, map(os.fsencode, path.absolute().parts))) > _LONGEST_NAME_BYTES:
            raise InputError(f"{path}: the name is too long. Choose another output")
        _check_link(path)
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "a device or a pipe"
            raise InputError(f"{path}: this is {kind}. Name a file to write")
        if _is_input(path):
            raise InputError(
                f"{path}: that would replace the run's own input. Choose another output"
            )
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} exists already. Choose another output, or add --overwrite to replace it"
            )
        tempfile.TemporaryFile(dir=_nearest_folder(path.parent)).close()


@contextmanager
def staging(
    folder: Path, *, overwrite: bool, superseded: Callable[[Path], Iterable[str]] = lambda _: ()
) -> Iterator[Path]:
    """Yield a scratch folder. Its files move into `folder` only once all of them are complete.

    Args:
        superseded: names the files in `folder` that would pass for part of the new ones. It is
            asked at the last moment, since another run may have written there meanwhile.
    """
    with _write_errors(folder), scratch_folder(folder) as scratch:
        yield scratch
        names = sorted(file.name for file in scratch.iterdir())
        for name in names:
            flush(scratch / name)
        with locked(folder):
            for name in names:
                check_writable(folder / name, overwrite=overwrite)
            stale = [folder / name for name in superseded(folder) if name not in names]
            for name in names:
                (scratch / name).replace(folder / name)
            for path in stale:
                if not _is_input(path):
                    path.unlink(missing_ok=True)


@contextmanager
def writing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it is complete."""
    check_writable(path, overwrite=overwrite)
    with staging(path.parent, overwrite=overwrite) as scratch:
        yield scratch / path.name


def flush(path: Path) -> None:
    """Wait until a file is on the disk. That takes no time if it was done before."""
    with path.open("r+b") as stream:
        os.fsync(stream.fileno())


def _is_input(path: Path) -> bool:
    return path.exists() and identity(path) in (_INPUTS.get() or ())


def _check_link(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path}: this is a link to {path.readlink()}, which is not there. Remove the link, "
            "or choose another output"
        )


def _nearest_folder(folder: Path) -> Path:
    """Return `folder`, or the folder in which it would be made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    _check_link(nearest)
    if not nearest.is_dir():
        raise InputError(f"{nearest}: this is a file, not a folder. Choose another output")
    return nearest


@contextmanager
def _write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write there ({error.strerror or error}). "
            "Free some space, or choose another output"
        ) from None
