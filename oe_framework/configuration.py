"""A reconstructor's settings as a TOML file, or as the same table inside run.json."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from oe_framework.io.records import MAX_BYTES, check_version, read_record
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.text import read_text

FORMAT_VERSION = 2
# What word processors and web pages make of quotes and spaces.
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u2009\u202f\u3000", '"""\'\'    ')
# The command line's names for settings, and the other spelling.
_ALIASES = {
    "resolution": "resolution_angstrom",
    "diameter": "diameter_angstrom",
    "recenter": "recentre",
    "estimators": "estimator",
}
_BARE_WORD = re.compile(r"^([ \t]*[\w-]+[ \t]*=[ \t]*)([A-Za-z][\w:=.,+-]*)(?=[ \t]*(#|$))", re.M)
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.M)  # Copied from a manual with the example.
_TRUTHS = {"true": True, "false": False}


def read_configuration(path: Path) -> dict[str, Any]:
    """Return the settings in a configuration file or a run.json."""
    settings = _read(path)["configuration"]
    settings.pop("format_version", None)
    return settings


def read_inputs(path: Path) -> dict[str, Any]:
    """Return what a run.json says of its input files. A configuration file says nothing."""
    return _read(path)["inputs"]


def format_configuration(settings: Mapping[str, Any]) -> str:
    """Return TOML. A setting that is worked out from the data is left out."""
    items = {"format_version": FORMAT_VERSION, **settings}.items()
    return tomli_w.dumps({key: value for key, value in items if value is not None})


def _read(path: Path) -> dict[str, dict[str, Any]]:
    text = read_text(path, MAX_BYTES)
    try:
        if text.lstrip().startswith("{"):
            record = read_record(path)
        else:
            record = {"configuration": _as_meant(_parse_toml(text), path)}
            check_version(record["configuration"], path, FORMAT_VERSION)
        return {
            "configuration": dict(record["configuration"]),
            "inputs": dict(record.get("inputs", {})),
        }
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path}: this is neither a TOML file nor a run.json ({error}). Write a setting as "
            'in symmetry = "C4" or resolution_angstrom = 12.5, one to a line'
        ) from None


def _parse_toml(text: str) -> dict[str, Any]:
    """Parse strictly, or failing that with the slips mended that can mean only one thing."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        text = _CODE_FENCE.sub("", text.translate(_TYPOGRAPHY))
        return tomllib.loads(_BARE_WORD.sub(r'\1"\2"', text))


def _as_meant(document: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Drop the headings of tables, and spell keys and values as the settings do."""
    settings: dict[str, Any] = {}
    for typed, value in document.items():
        key = typed.strip().lower().replace("-", "_")
        found = _as_meant(value, path) if isinstance(value, dict) else {key: _unquoted(value)}
        for name, setting in found.items():
            name = _ALIASES.get(name, name)
            if name in settings:
                raise InputError(f"{path}: it gives {name} twice. Remove one")
            settings[name] = setting
    return settings


def _unquoted(value: Any) -> Any:
    """No name of a part is a number or a truth value, so one in quotes was meant without."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    if re.fullmatch(r"\d{1,9}(\.\d+)?", text):
        return float(text) if "." in text else int(text)
    return _TRUTHS.get(text.lower(), text)
