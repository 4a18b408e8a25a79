"""run.json: every setting, figure and timing of a run."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oe_framework.runtime.errors import InputError
from oe_framework.runtime.text import read_text

FORMAT_VERSION = 3
MAX_BYTES = 1 << 26


def check_version(document: Mapping[str, Any], path: Path, newest: int = FORMAT_VERSION) -> None:
    """Refuse a run.json or configuration file from a later release."""
    version = document.get("format_version", newest)
    if isinstance(version, bool) or not isinstance(version, int | float) or version % 1:
        raise InputError(f"{path}: format_version must be a whole number; got {version!r}")
    if version > newest:
        raise InputError(
            f"{path}: it has format version {int(version)}, and this release reads up to "
            f"{newest}. Upgrade oe_framework"
        )


def read_record(path: Path) -> dict[str, Any]:
    """Return the contents of a run.json of this or an earlier format."""
    text = read_text(path, MAX_BYTES)
    try:
        record = dict(json.loads(text))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: this is not a run.json ({error}). Run again") from None
    check_version(record, path)
    return record


def read_run(folder: Path) -> dict[str, Any]:
    """Return the contents of the run.json in a result's folder."""
    if not (folder / "run.json").exists():
        raise InputError(
            f"{folder}: there is no run.json. Give the folder that `oe reconstruct` wrote"
        )
    return read_record(folder / "run.json")


def plain(value: Any) -> Any:
    """Convert to what strict JSON can hold. Infinities and NaN become null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


def format_record(record: Mapping[str, Any]) -> str:
    return json.dumps(plain(record), indent=2, allow_nan=False) + "\n"
