"""cryoSPARC's files: a job keeps what it changed in one, and passes the rest through in another."""

import re
from pathlib import Path

import attrs
import numpy as np
from numpy.lib import format as npy

from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import read_up_to, reading
from oe_framework.runtime.packing import too_large, unpacked_limit
from oe_framework.runtime.text import read_text

MAX_ROWS = 200_000_000
_MAX_GROUP_BYTES = 1 << 20
_USED = "blob/", "ctf/", "alignments"  # Two passthrough files must agree on these.

Fields = dict[str, Array]


@attrs.frozen(eq=False)
class Job:
    """The fields that a job wrote itself, and those that it passed through, in one row order.

    Attributes:
        unused: the files beside it that look like passthrough files, each with why it is not one.
    """

    own: Fields
    passed: Fields
    unused: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_job(path: Path) -> Job:
    """Read a `.cs` file, with the passthrough files of the same job that lie beside it."""
    own = _load_rows(path)
    if _is_passthrough(path):
        return _passthrough_alone(path, own)
    passed: Fields = {}
    suppliers: dict[str, Path] = {}
    unused, warnings = [], []
    for other in filter(_is_passthrough, _neighbours(path)):
        if not _may_be_one_job(path, other):
            unused.append(f"{other.name} is another job's")
            continue
        try:
            theirs = _joined(own, _load(other))
        except InputError as error:
            unused.append(f"{other.name} is damaged")
            warnings.append(f"{error}. It was not used")
            continue
        if not theirs:
            unused.append(f"{other.name} lacks some of these particles")
        for name in theirs.keys() - own.keys():
            if name in passed and name.startswith(_USED) and _differ(passed[name], theirs[name]):
                raise InputError(
                    f"{path}: {suppliers[name].name} and {other.name} give different values of "
                    f"{name}. Move the one that is not this job's out of the folder"
                )
            passed[name], suppliers[name] = theirs[name], other
    return Job(own, passed, tuple(unused), tuple(warnings))


def read_group(path: Path) -> Job:
    """Read a `.csg` file, which names the `.cs` file of each result, such as `blob` or `ctf`."""
    import yaml  # Few runs need it.

    try:
        results = yaml.safe_load(read_text(path, _MAX_GROUP_BYTES))["results"]
        names = {str(result): str(entry["metafile"]) for result, entry in results.items()}
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, ValueError, RecursionError):
        names = {}
    files = {result: _named_by(path, name) for result, name in names.items()}
    if not files:
        raise InputError(f"{path}: it names no .cs file. Give the particles' .cs file itself")
    tables = {file: _load_rows(file) for file in sorted(set(files.values()))}
    main = min(tables, key=_is_passthrough)
    own: Fields = {}
    passed: Fields = {}
    for result, file in files.items():
        fields = tables[file] if file == main else _joined(tables[main], tables[file])
        if not fields:
            raise InputError(f"{path}: {file.name} lacks particles of {main.name}. Export again")
        chosen = {name: values for name, values in fields.items() if name.startswith(f"{result}/")}
        (passed if _is_passthrough(file) else own).update(chosen)
    return Job(own, passed)


def _named_by(group: Path, name: str) -> Path:
    """A `>` means the group's own folder. Other paths start from the project, somewhere above."""
    name = name.removeprefix(">")
    places = [folder / name for folder in group.absolute().parents]
    places.append(group.parent / Path(name).name)
    try:
        return next(place for place in places if place.is_file())
    except (StopIteration, OSError):
        raise InputError(
            f"{group}: the file {name} that it names was not found. Put that .cs file beside it"
        ) from None


def _passthrough_alone(path: Path, fields: Fields) -> Job:
    others = [other for other in _neighbours(path) if not _is_passthrough(other)]
    mains = [other.name for other in others if _may_be_one_job(path, other)]
    if mains or "blob/path" not in fields:
        raise InputError(
            f"{path}: this is a passthrough file, which lacks what its job found. Give the job's "
            f"main file instead{f', such as {mains[-1]}' if mains else ''}"
        )
    warning = f"{path}: this is a passthrough file, so any alignments in it are an earlier job's"
    return Job(fields, {}, warnings=(warning,))


def _neighbours(path: Path) -> list[Path]:
    others = sorted(path.parent.glob("*.cs"))
    return [other for other in others if other != path and not other.name.startswith(".")]


def _is_passthrough(path: Path) -> bool:
    return "passthrough" in path.name.lower()


def _may_be_one_job(*paths: Path) -> bool:
    """Compare the project's and the job's numbers, as in P12_J40, where both names have them."""
    for letter in "PJ":
        found = (re.search(rf"(?<![A-Za-z0-9]){letter}(\d+)(?=[_.-])", p.name) for p in paths)
        if len({match[1] for match in found if match}) > 1:
            return False
    return True


def _differ(first: Array, second: Array) -> bool:
    has_nan = first.dtype.kind == second.dtype.kind == "f"
    return not np.array_equal(first, second, equal_nan=has_nan)


def _joined(ours: Fields, theirs: Fields) -> Fields:
    """Return their fields in our order, or nothing if they lack any of our particles."""
    uids = [fields.get("uid", np.empty(0)) for fields in (ours, theirs)]
    if not all(each.ndim == 1 and each.dtype.kind in "iu" and len(each) for each in uids):
        return {}
    wanted, held = (each.astype(np.uint64) for each in uids)  # Mixed signs would compare as floats.
    order = np.argsort(held)
    rows = order[np.searchsorted(held[order], wanted).clip(max=len(order) - 1)]
    return {k: v[rows] for k, v in theirs.items()} if np.array_equal(held[rows], wanted) else {}


def _load_rows(path: Path) -> Fields:
    fields = _load(path)
    if not len(next(iter(fields.values()))):
        raise InputError(f"{path}: it lists no particles. Check the job that wrote it")
    return fields


def _load(path: Path) -> Fields:
    with reading(path) as stream:
        if stream.read(6) == b"\x95CSDAT":
            raise InputError(
                f"{path}: this is cryoSPARC's compressed format. Export the particles, or save "
                "them with cryosparc-tools in the NumPy format"
            )
        stream.seek(0)
        limit = unpacked_limit(path)
        try:
            is_old = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
            shape, _, dtype = read(stream, max_header_size=1 << 20)
            if dtype.hasobject:
                raise ValueError("it holds pickled objects, which we never load")
            if not dtype.names or len(shape) != 1 or not 0 <= shape[0] <= MAX_ROWS:
                raise ValueError(f"it is not a table of up to {MAX_ROWS:,} rows")
            if any(dtype[name].base.kind == "c" for name in dtype.names):
                raise ValueError("it holds complex numbers")
            raw = read_up_to(stream, min(shape[0] * dtype.itemsize, limit + 1))
            records = None if len(raw) > limit else np.frombuffer(raw, dtype, shape[0])
        except Exception as error:  # NumPy's header parser lets many kinds through.
            raise InputError(
                f"{path}: this is not a whole .cs file ({error}). Export it again"
            ) from None
    if records is None:
        raise too_large(path)
    return {name: records[name] for name in dtype.names}
