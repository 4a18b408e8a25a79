"""Numba's loops, made safe to call: they check no index, and trust their cache to be whole."""

import contextlib
import functools
import pickle
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import caching, serialize
from numba.extending import intrinsic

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


@intrinsic  # type: ignore[untyped-decorator]
def pairwise(_: Any, value: Any, factor: Any, plus: Any) -> Any:
    """Return value · factor + plus for the real parts of three complex64, and for the imaginary.

    It is one instruction. In a loop that fetches from anywhere, Numba would take each part alone.
    """

    def generate(_: Any, builder: Any, __: Any, numbers: Any) -> Any:
        lanes, pairs = [ir.IntType(32)(lane) for lane in (0, 1)], []
        for number in numbers:
            pair = ir.VectorType(ir.FloatType(), 2)(ir.Undefined)
            for part, lane in enumerate(lanes):
                pair = builder.insert_element(pair, builder.extract_value(number, part), lane)
            pairs.append(pair)
        pair = builder.fadd(builder.fmul(*pairs[:2], flags=["fast"]), pairs[2], flags=["fast"])
        result = numbers[0]
        for part, lane in enumerate(lanes):
            result = builder.insert_value(result, builder.extract_element(pair, lane), part)
        return result

    return numba.complex64(*[numba.complex64] * 3), generate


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

    def reduce(self, result: Any) -> tuple[int, bytes]:
        raw = serialize.dumps(super().reduce(result))
        return zlib.crc32(raw), raw

    def rebuild(self, context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, raw = payload
        return super().rebuild(context, pickle.loads(raw)) if zlib.crc32(raw) == checksum else None


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """A cache only saves time, so whatever is wrong with it, the loop is compiled again."""

    _impl_class = _Checksummed

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # A damaged pickle may raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)
