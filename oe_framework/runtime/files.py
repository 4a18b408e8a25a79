"""Opening inputs with clear errors, and writing outputs that are never left half done."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase, BufferedReader
from pathlib import Path

from oe_framework.runtime.errors import InputError
from oe_framework.runtime.packing import DAMAGE, too_large, unpacked, unpacked_limit

PathLike = str | os.PathLike[str]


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
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it") from None
    except (*DAMAGE, OSError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{path}: cannot read it ({reason}). Check its access") from None
        raise InputError(
            f"{path}: the compressed data are damaged ({error}). Copy it again"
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


def check_space(folder: Path, needed_bytes: int) -> None:
    """Fail now if the disk that will hold `folder` is too full."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if (free := shutil.disk_usage(existing).free) < needed_bytes:
        raise InputError(
            f"{folder}: the result needs {needed_bytes / 1e6:,.0f} MB, and its disk has "
            f"{free / 1e6:,.0f} MB free. Free some space, or choose another output"
        )


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Fail now, before any long work, if `path` could not or may not be written later."""
    with _write_errors(path):
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file to write")
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} exists already. Choose another output, or add --overwrite to replace it"
            )
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"{folder}: this is a file, not a folder. Choose another output")
        probe = folder / _scratch_name()
        probe.touch()
        probe.unlink()


@contextmanager
def staging(folder: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder. Its files move into `folder` only once all of them are complete."""
    scratch = folder / _scratch_name()
    try:
        with _write_errors(folder):
            scratch.mkdir(parents=True)
            yield scratch
            files = sorted(scratch.iterdir())
            for file in files:
                check_writable(folder / file.name, overwrite=overwrite)
                flush(file)
            for file in files:
                file.replace(folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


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


def _scratch_name() -> str:
    return f".oe-partial-{uuid.uuid4().hex[:12]}"


@contextmanager
def _write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write there ({error.strerror or error}). "
            "Free some space, or choose another output"
        ) from None
