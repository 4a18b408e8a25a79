"""Text files as editors, shells and mail programs save them."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from oe_framework.runtime.files import read_bytes

# UTF-32's marks come first, since one of them begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b]")


def is_text(start: bytes) -> bool:
    """Tell text, in any encoding, from an MRC header or a NumPy or zip file, by its first bytes."""
    if start.startswith(tuple(_MARKS)):
        return True
    binary = b"\x93NUMPY", b"\x95CSDAT", b"PK\3\4"
    return b"\0\0\0" not in start[:32] and not start.startswith(binary)


def decode(raw: bytes | bytearray) -> str:
    """Return the text with LF line ends. Bytes that are not UTF-8 are kept, so that paths open."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding or "utf-8", errors="replace" if encoding else "surrogateescape")
    if not text.isascii():  # Joined files have a byte-order mark at each seam.
        text = _INVISIBLE.sub("", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def read_text(path: Path, limit: int) -> str:
    """Read, unpack and decode a whole file, refusing it if it passes `limit` bytes."""
    return decode(read_bytes(path, limit))


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Return a table's rows as lines, with its columns lined up."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
