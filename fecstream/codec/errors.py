"""The codec's own exception, and the checks that keep bad arguments from the kernels."""

import numbers
import operator
from typing import Any

import numpy as np

from fecstream.codec.arrays import Ids, Symbols
from fecstream.errors import ArgumentError, FecError

MAX_K = 65536
MAX_ID = 2**62
MAX_COUNT = 2**27  # of symbols in one call: their equations must fit 32-bit indices
MAX_SYMBOL_SIZE = 2**31

_BYTE = np.dtype(np.uint8)


class WorkLimitError(FecError):
    """These symbols would take far more work to decode than any real loss pattern does."""


def check_integer(name: str, value: Any, least: int, most: int) -> int:
    if type(value) is int and least <= value <= most:
        return value
    try:
        number = operator.index(value)
    except TypeError:
        raise ArgumentError(f"{name} must be an integer, not {type(value).__name__}") from None
    if isinstance(value, bool) or not least <= number <= most:
        raise ArgumentError(f"{name} must be from {least} to {most}, not {value}")
    return number


def check_number(name: str, value: Any, least: float, most: float) -> float:
    if not isinstance(value, float | numbers.Real) or not least <= float(value) <= most:
        raise ArgumentError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def check_ids(ids: Any) -> Ids:
    """Return `ids` as a new flat array."""
    try:
        given = np.asarray(ids)
    except ValueError:
        raise ArgumentError("ids must be a flat sequence of integers") from None
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise ArgumentError(
            f"ids must be a flat sequence of integers, not {given.dtype} of shape {given.shape}"
        )
    check_integer("the number of ids", len(given), 0, MAX_COUNT)
    checked = given.astype(np.int64)
    if given.size and not 0 <= checked.item(checked.view(np.uint64).argmax()) <= MAX_ID:
        raise ArgumentError(f"ids must be from 0 to {MAX_ID}")
    return checked


def check_symbols(name: str, symbols: Any, count: int, size: int | None = None) -> Symbols:
    """Return `symbols` with each row contiguous, which seldom takes a copy."""
    if not isinstance(symbols, np.ndarray):
        found = type(symbols).__name__
    elif (
        symbols.dtype != _BYTE
        or symbols.ndim != 2
        or len(symbols) != count
        or symbols.shape[1] != (size or symbols.shape[1] or 1)
    ):
        found = f"{symbols.dtype} of shape {symbols.shape}"
    else:
        return np.asarray(symbols) if symbols.strides[1] == 1 else np.ascontiguousarray(symbols)
    raise ArgumentError(
        f"{name} must be a uint8 array of shape ({count}, {size or 'size >= 1'}), not {found}"
    )
