"""Numba's loops, made safe to call: they check no index, and trust their cache to be whole."""

import contextlib
import functools
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import caching, serialize
from numba.core.runtime import rtsys
from numba.extending import intrinsic, register_jitable

from oe_framework.runtime.errors import InputError

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy"}
_MOST_COORDINATES = 3


def compiled(function: _F) -> _F:
    """Compile a loop for Python to call, and keep it on the disk if that can be done."""
    loop = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # There is no folder to keep it in.
        loop._cache = _ForgivingCache(function)

    @functools.wraps(function)
    def checked(*arguments: Any) -> Any:
        if not all(_is_sound(each) for each in arguments if isinstance(each, np.ndarray)):
            raise InputError(
                f"the images hold too little to align: NaN or nothing came to {function.__name__}. "
                "Check that the stacks show particles in noise, or give --no-poses --no-recentre"
            )
        return loop(*arguments)

    return cast(_F, checked)


def compiled_step(function: _F) -> _F:
    """Compile a function that only other loops call. It is kept as a part of them."""
    return numba.njit(**_OPTIONS)(function)


def compilable(function: _F) -> _F:
    """Let loops call a formula on numbers, while Python still calls it on arrays."""
    return cast(_F, register_jitable(**_OPTIONS)(function))


@intrinsic  # type: ignore[untyped-decorator]
def pairwise(_: Any, value: Any, factor: Any, plus: Any) -> Any:
    """Return value · factor + plus for the real parts of three complex64, and for the imaginary.

    Each may also be a tuple of them, if `value` is. It is still one instruction. In a loop that
    fetches from anywhere, Numba would take each part alone.
    """
    members = [[index] for index in range(len(value))] if _is_tuple(value) else [[]]
    places = [[*member, part] for member in members for part in (0, 1)]
    lanes = [ir.IntType(32)(lane) for lane in range(len(places))]

    def generate(_: Any, builder: Any, signature: Any, numbers: Any) -> Any:
        vectors = []
        for number, kind in zip(numbers, signature.args, strict=True):
            vector = ir.VectorType(ir.FloatType(), len(lanes))(ir.Undefined)
            for place, lane in zip(places, lanes, strict=True):
                part = builder.extract_value(number, place if _is_tuple(kind) else place[-1])
                vector = builder.insert_element(vector, part, lane)
            vectors.append(vector)
        vector = builder.fmul(*vectors[:2], flags=["fast"])
        vector, result = builder.fadd(vector, vectors[2], flags=["fast"]), numbers[0]
        for place, lane in zip(places, lanes, strict=True):
            result = builder.insert_value(result, builder.extract_element(vector, lane), place)
        return result

    return numba.core.typing.signature(value, value, factor, plus), generate


def _is_tuple(kind: Any) -> bool:
    return isinstance(kind, numba.types.UniTuple)


def _is_sound(array: np.ndarray) -> bool:
    """Coordinates become indices, so all are checked. A batch may have no rows to loop over.

    A transform spreads a NaN along every row, so there one column tells, at next to no cost.
    """
    if not all(array.shape[1:]):
        return False
    if array.ndim == 1:
        return not np.isnan(array).any()
    if array.shape[-1] <= _MOST_COORDINATES:
        return bool(np.isfinite(array).all())
    return not np.isnan(array[..., 0]).any()


class _Checksummed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code may still unpickle, and would crash the process once it is loaded."""

    # Numba would first try the package's own folder. pip leaves such files behind, and the
    # folder that they keep alive then hides the next installation.
    _locator_classes = tuple(
        locator
        for locator in caching.CompileResultCacheImpl._locator_classes
        if "InTree" not in locator.__name__
    )

    def reduce(self, result: Any) -> tuple[int, bytes]:
        raw = serialize.dumps(super().reduce(result))
        return zlib.crc32(raw), raw

    def rebuild(self, context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, raw = payload
        return super().rebuild(context, pickle.loads(raw)) if zlib.crc32(raw) == checksum else None


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """A cache only saves time, so whatever is wrong with it, the loop is compiled again."""

    _impl_class = _Checksummed

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._folder = Path(function.__code__.co_filename).parent

    def _index_key(self, *arguments: Any) -> Any:
        """Numba watches only a loop's own file, and would miss a change to a step beside it."""
        newest = max(path.stat().st_mtime for path in self._folder.glob("*.py"))
        return *super()._index_key(*arguments), newest

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba would first import all that it can compile. A kept loop needs only the runtime.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # A damaged pickle may raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)
