"""Text files as editors, shells and mail programs save them."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import attrs
import numpy as np

from oe_framework.runtime.files import read_bytes

_INVISIBLE = re.compile("[\ufeff\u200b]")
_BYTES_AT_ONCE, _LINES_AT_ONCE = 1 << 22, 1 << 13


def is_text(start: bytes) -> bool:
    """Tell text, in any encoding, from an MRC header or a NumPy or zip file, by its first bytes."""
    if json.detect_encoding(start) in ("utf-16", "utf-32"):  # These have a byte-order mark.
        return True
    binary = b"\x93NUMPY", b"\x95CSDAT", b"PK\3\4"
    return b"\0\0\0" not in start[:32] and not start.startswith(binary)


def decode(raw: bytes | bytearray) -> str:
    """Return the text with LF line ends. Bytes that are not UTF-8 are kept, so that paths open."""
    encoding = json.detect_encoding(raw)
    text = raw.decode(encoding, errors="surrogateescape" if "utf-8" in encoding else "replace")
    if not text.isascii():  # Joined files have a byte-order mark at each seam.
        text = _INVISIBLE.sub("", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def read_text(path: Path, limit: int) -> str:
    """Read, unpack and decode a whole file, refusing it if it passes `limit` bytes."""
    return decode(read_bytes(path, limit))


def write_text(path: Path, pieces: Iterable[str]) -> None:
    """Write one piece after another. Bytes that were not UTF-8 are put back as they were."""
    with path.open("w", encoding="utf-8", errors="surrogateescape") as stream:
        stream.writelines(pieces)


@attrs.frozen(eq=False)
class Lines:
    """A file's lines, from 0. They are decoded when asked for, so they take no more room than it.

    Attributes:
        breaks: the place of each LF in `utf8`, and one more on either side of the text.
    """

    utf8: bytes | bytearray
    breaks: np.ndarray

    @classmethod
    def read(cls, path: Path, limit: int) -> "Lines":
        raw: bytes | bytearray = read_bytes(path, limit)
        if not raw.isascii() or any(odd in raw for odd in (b"\r", b"\0", b"\x1a")):
            raw = decode(raw).encode(errors="surrogateescape")
        codes = np.frombuffer(raw, np.uint8)
        breaks = [
            start + np.flatnonzero(codes[start : start + _BYTES_AT_ONCE] == ord("\n"))
            for start in range(0, len(codes), _BYTES_AT_ONCE)
        ]
        return cls(raw, np.concatenate([[-1], *breaks, [len(raw)]]))

    def __iter__(self) -> Iterator[str]:
        for first in range(0, len(self.breaks) - 1, _LINES_AT_ONCE):
            start, end = self.breaks[first : first + _LINES_AT_ONCE + 1][[0, -1]]
            yield from _split(self.utf8[start + 1 : end])

    @property
    def lengths(self) -> np.ndarray:
        """Each line's, in bytes."""
        return np.diff(self.breaks) - 1

    def take(self, indices: np.ndarray) -> list[str]:
        """Return one or more lines."""
        spans = map(slice, (self.breaks[indices] + 1).tolist(), self.breaks[indices + 1].tolist())
        return _split(b"\n".join(map(self.utf8.__getitem__, spans)))


def _split(utf8: bytes | bytearray) -> list[str]:
    return utf8.decode(errors="surrogateescape").split("\n")


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Return a table's rows as lines, with its columns lined up."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
