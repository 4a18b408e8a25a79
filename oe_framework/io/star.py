"""The STAR syntax: named blocks of labelled columns. What the labels mean is in `relion.py`."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from operator import itemgetter
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.text import read_text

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


@attrs.frozen(eq=False)
class Table:
    """One block. Rows stay as text until columns are asked for, which keeps big files small."""

    path: Path
    name: str
    labels: list[str] = attrs.Factory(list)
    lines: list[str] = attrs.Factory(list)
    line_numbers: list[int] = attrs.Factory(list)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, label: str) -> bool:
        return label in self.labels

    def where(self, row: int) -> str:
        """Name the file and line of a row, for an error message."""
        return f"{self.path}, line {self.line_numbers[row]}"

    def take(self, rows: Sequence[int]) -> "Table":
        """Return a table of only these rows."""
        return attrs.evolve(
            self,
            lines=[self.lines[row] for row in rows],
            line_numbers=[self.line_numbers[row] for row in rows],
        )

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
        for start, columns in self._chunks():
            for label, array in arrays.items():
                values = array[start : start + _ROWS_AT_ONCE] = numbers_of(columns[label])
                if label not in hints:
                    self._check_finite(values, columns[label], label, start)
            for label, strings in lists.items():
                shared: dict[str, str] = {}  # A micrograph's name is on hundreds of rows.
                strings += map(shared.setdefault, columns[label], columns[label])
        return arrays | lists

    def _chunks(self) -> Iterator[tuple[int, dict[str, Sequence[str]]]]:
        for start in range(0, len(self), _ROWS_AT_ONCE):
            lines = self.lines[start : start + _ROWS_AT_ONCE]
            columns = _plain_columns(lines, len(self.labels)) or self._columns(lines, start)
            yield start, dict(zip(self.labels, columns, strict=True))

    def _columns(self, lines: list[str], start: int) -> list[Sequence[str]]:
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
    lines = read_text(path, MAX_BYTES).split("\n")
    if max(map(len, lines)) > MAX_LINE:
        number = next(n for n, line in enumerate(lines, start=1) if len(line) > MAX_LINE)
        raise InputError(
            f"{path}, line {number}: it is over {MAX_LINE:,} characters. Check the file"
        )
    for number, line in enumerate(map(str.strip, lines), start=1):
        if not line or line[0] == "#":
            continue
        keyword = line[:5].lower() if line[0] in "dDlL" else ""
        if keyword == "data_" and "@" not in line and len(split_line(line)) == 1:
            tables.append(Table(path, split_line(line)[0][5:]))
            in_loop = False
        elif keyword == "loop_" and len(split_line(line)[0]) == 5:
            if not tables or tables[-1].labels:
                tables.append(Table(path, tables[-1].name if tables else ""))
            in_loop = True
        elif not tables:
            continue
        elif line[0] == "_" and not (in_loop and tables[-1].lines):
            _add_label(tables[-1], line, number, in_loop, spellings)
        else:
            tables[-1].lines.append(line)
            tables[-1].line_numbers.append(number)
    if not tables:
        raise InputError(
            f"{path}: this is not a STAR file; it has no data_ block. "
            "Give the particles.star of an extraction, selection or refinement"
        )
    return tables


def format_star(blocks: Mapping[str, Mapping[str, Any]]) -> str:
    """Return the text of a file, given each block's columns by label."""
    lines = []
    for name, columns in blocks.items():
        lines += ["", "# version 30001", "", f"data_{name}", "", "loop_"]
        lines += [f"_{label} #{number}" for number, label in enumerate(columns, start=1)]
        lines += map(" ".join, zip(*map(_tokens, columns.values()), strict=True))
    return "\n".join(lines) + "\n"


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
        table.lines[:] = [" ".join([*table.lines, _token(" ".join(value))])]
        table.line_numbers[:] = [number]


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
