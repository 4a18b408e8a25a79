"""The STAR syntax: named blocks of labelled columns. What the labels mean is in `relion.py`."""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import repeat
from operator import itemgetter
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.text import Lines

MAX_BYTES = 1 << 33
MAX_LINE = 100_000
MAX_COLUMNS = 1000
_SPECIAL_STARTS = frozenset("'\"#_")
_ROWS_AT_ONCE = 512
_FIRST_ROWS = 64  # Enough to see whether a column repeats a few values, as most do.
# A quote opens only at the start of a token, and closes only before white space.
_TOKEN = re.compile(r"""'(.*?)'(?=[ \t]|$)|"(.*?)"(?=[ \t]|$)|(#.*)|([^ \t]+)""")
# To RELION, % and # in a file's name start options. No STAR value can hold the others.
_UNUSABLE = re.compile(r"""[%#\n\r]|'(?=\s.*")|"(?=.*'\s)""")


def unusable_characters(name: str) -> str:
    """List, for a message, what keeps RELION from opening a file of this name."""
    words = {"\n": "newline", "\r": "carriage return"}
    return " and ".join(
        words.get(each, repr(each)) for each in sorted(set(_UNUSABLE.findall(name)))
    )


def split_line(line: str) -> list[str]:
    """Return the values on one line, without quotes or a trailing comment."""
    if _splits_at_spaces(line):
        return line.split()
    return [m[m.lastindex or 0] for m in _TOKEN.finditer(line) if m[3] is None]


@attrs.frozen
class Deferred:
    """A column whose values, from a start to a stop, are made only as it is written."""

    length: int
    values: Callable[[int, int], Sequence[str]]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: slice) -> Sequence[str]:
        return self.values(rows.start, rows.stop)


@attrs.frozen(eq=False)
class Table:
    """One block. Rows stay in the file's `text` until they are asked for, which keeps it small.

    Attributes:
        line_numbers: each row's, from 1.
        rewritten: the rows that no one line holds, by their line numbers.
    """

    path: Path
    name: str
    text: Lines
    labels: list[str] = attrs.Factory(list)
    line_numbers: "array[int]" = attrs.Factory(lambda: array("q"))
    rewritten: dict[int, str] = attrs.Factory(dict)

    def __len__(self) -> int:
        return len(self.line_numbers)

    def __contains__(self, label: str) -> bool:
        return label in self.labels

    def where(self, row: int) -> str:
        """Name the file and line of a row, for an error message."""
        return f"{self.path}, line {self.line_numbers[row]}"

    def take(self, rows: Array) -> "Table":
        """Return a table of only these rows."""
        numbers = np.asarray(self.line_numbers)[rows]
        return attrs.evolve(self, line_numbers=array("q", numbers.tobytes()))

    def lines(self, start: int, stop: int) -> list[str]:
        """Return the text of some rows."""
        if not (numbers := self.line_numbers[start:stop]):
            return []
        lines = map(str.strip, self.text.take(np.asarray(numbers) - 1))
        return list(map(self.rewritten.get, numbers, lines))

    def deferred(self) -> dict[str, Deferred]:
        """Return every column as text, without splitting any row yet."""
        columns_of = lru_cache(maxsize=1)(self._columns)

        def values(label: str, start: int, stop: int) -> Sequence[str]:
            return columns_of(start, stop)[label]

        return {label: Deferred(len(self), partial(values, label)) for label in self.labels}

    def read(
        self, numbers: Iterable[str] = (), texts: Iterable[str] = (), hints: Iterable[str] = ()
    ) -> dict[str, Any]:
        """Return those of the columns that exist: `numbers` as arrays and `texts` as lists.

        `hints` are numbers that we can do without, so one that cannot be read is NaN.
        """
        hints = set(hints)
        wanted = {*numbers, *hints}
        arrays = {label: np.empty(len(self)) for label in self.labels if label in wanted}
        lists: dict[str, list[str]] = {label: [] for label in texts if label in self}
        for start in range(0, len(self), _ROWS_AT_ONCE):
            columns = self._columns(start, start + _ROWS_AT_ONCE)
            for label, whole in arrays.items():
                values = whole[start : start + _ROWS_AT_ONCE] = numbers_of(columns[label])
                if label not in hints:
                    self._check_finite(values, columns[label], label, start)
            for label, strings in lists.items():
                shared: dict[str, str] = {}  # A micrograph's name is on hundreds of rows.
                strings += map(shared.setdefault, columns[label], columns[label])
        return arrays | lists

    def _columns(self, start: int, stop: int) -> dict[str, Sequence[str]]:
        lines = self.lines(start, stop)
        columns = _plain_columns(lines, len(self.labels)) or self._split(lines, start)
        return dict(zip(self.labels, columns, strict=True))

    def _split(self, lines: list[str], start: int) -> list[Sequence[str]]:
        rows = [split_line(line) for line in lines]
        for offset, row in enumerate(rows):
            if len(row) != len(self.labels):
                raise InputError(
                    f"{self.where(start + offset)}: {len(row)} values for "
                    f"{len(self.labels)} columns. The file may be cut short, or a name "
                    "with a space may lack its quotes"
                )
        return list(zip(*rows, strict=True))

    def _check_finite(self, values: Array, texts: Sequence[str], label: str, start: int) -> None:
        for bad in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"{self.where(start + bad)}: {label} is {texts[bad]!r}. It must be a finite "
                "number, with a point for decimals; mend or remove the row"
            )


def read_star(path: Path, known: Iterable[str] = ()) -> list[Table]:
    """Read every block. A block of `_label value` pairs becomes a table with one row.

    The `known` labels are found in any letter case. Text before the first block is passed over.
    """
    spellings = {label.lower(): label for label in known}
    tables: list[Table] = []
    in_loop = False
    lines = Lines.read(path, MAX_BYTES)
    for number in np.flatnonzero(lines.lengths > MAX_LINE)[:1] + 1:
        raise InputError(
            f"{path}, line {number}: it is over {MAX_LINE:,} characters. Check the file"
        )
    for number, line in enumerate(map(str.strip, lines), start=1):
        if not line or line[0] == "#":
            continue
        keyword = line[:5].lower() if line[0] in "dDlL" else ""
        if keyword == "data_" and "@" not in line and len(split_line(line)) == 1:
            tables.append(Table(path, split_line(line)[0][5:], lines))
            in_loop = False
        elif keyword == "loop_" and len(split_line(line)[0]) == 5:
            if not tables or tables[-1].labels:
                tables.append(Table(path, tables[-1].name if tables else "", lines))
            in_loop = True
        elif not tables:
            continue
        elif line[0] == "_" and not (in_loop and len(tables[-1])):
            _add_label(tables[-1], line, number, in_loop, spellings)
        else:
            tables[-1].line_numbers.append(number)
    if not tables:
        raise InputError(
            f"{path}: this is not a STAR file; it has no data_ block. "
            "Give the particles.star of an extraction, selection or refinement"
        )
    return tables


def format_star(blocks: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Yield the text of a file, a few rows at a time, given each block's columns by label."""
    for name, columns in blocks.items():
        yield f"\n# version 30001\n\ndata_{name}\n\nloop_\n"
        yield from (f"_{label} #{number}\n" for number, label in enumerate(columns, start=1))
        for start in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
            tokens = (_tokens(each[start : start + _ROWS_AT_ONCE]) for each in columns.values())
            yield "\n".join(map(" ".join, zip(*tokens, strict=True))) + "\n"


def _splits_at_spaces(text: str) -> bool:
    return text.isascii() and not ("'" in text or '"' in text or "#" in text)


def _plain_columns(lines: list[str], count: int) -> list[Sequence[str]] | None:
    """Split many rows at once, if none has quotes or a comment and each has `count` values."""
    if not _splits_at_spaces("".join(lines)):
        return None
    tokens, step = (" # ".join(lines) + " #").split(), count + 1
    if len(tokens) != step * len(lines) or tokens[count::step] != ["#"] * len(lines):
        return None
    return [tokens[first::step] for first in range(count)]


def _add_label(
    table: Table, line: str, number: int, in_loop: bool, spellings: Mapping[str, str]
) -> None:
    word, *value = split_line(line)
    label = spellings.get(word[1:].lower(), word[1:])
    if label in table:
        raise InputError(f"{table.path}, line {number}: {word} appears twice. Remove one")
    if len(table.labels) >= MAX_COLUMNS:
        raise InputError(f"{table.path}, line {number}: over {MAX_COLUMNS:,} columns. Check it")
    table.labels.append(label)
    if not in_loop:
        row = " ".join([*table.lines(0, len(table)), _token(" ".join(value))])
        table.rewritten.clear()
        table.rewritten[number] = row
        table.line_numbers[:] = array("q", [number])


def _tokens(values: Any) -> Iterator[str]:
    """Take a whole column at once where that is safe, since there may be millions of values."""
    kind = values.dtype.kind if isinstance(values, np.ndarray) else "O"
    if kind in "iuf" and len(values) > 1 and (values == values[0]).all():
        return repeat(next(_tokens(values[:1])), len(values))
    items = values.tolist() if isinstance(values, np.ndarray) else list(values)
    if kind in "iuf":
        return map("{:.6f}".format if kind == "f" else str, items)
    if set(map(type, items)) == {str} and all(items) and _are_plain(items):
        return iter(items)
    return map(_token, items)


def _are_plain(texts: list[str]) -> bool:
    joined = "".join(texts)
    return joined.split() == [joined] and _SPECIAL_STARTS.isdisjoint(map(itemgetter(0), texts))


def _token(value: Any) -> str:
    if not isinstance(value, str):
        return f"{value:.6f}" if isinstance(value, float | np.floating) else str(value)
    if value and _are_plain([value]):
        return value
    value = value.replace("\n", r"\n").replace("\r", r"\r")  # Or the whole table would be lost.
    return f"'{value}'" if '"' in value else f'"{value}"'


def numbers_of(texts: Sequence[str]) -> Array:
    """Return a column's values, with NaN for any that is no number."""
    if 2 * len(set(texts[:_FIRST_ROWS])) <= _FIRST_ROWS:  # Looking up is quicker than parsing.
        values = {text: _number_or_nan(text) for text in set(texts)}
        return np.fromiter(map(values.get, texts), float, len(texts))
    try:
        return np.fromiter(map(float, texts), float, len(texts))
    except ValueError:
        return np.array([_number_or_nan(text) for text in texts])


def _number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
