"""Strips: the four cache lines of a symbol that a kernel holds in registers at once.

A line that would pass the end of the symbol steps back to end with it, and redoes a few bytes. So
one loop serves every symbol of a line or more.
"""

from typing import Any

from fecstream.codec.arithmetic import simd
from fecstream.codec.arithmetic.simd import LINE
from fecstream.jit import subroutine

STRIP = 4 * LINE

Offsets = tuple[int, int, int, int]
Strip = tuple[Any, Any, Any, Any]


@subroutine
def offsets_from(offset: int, size: int) -> Offsets:
    last = size - LINE
    second, third, fourth = offset + LINE, offset + 2 * LINE, offset + 3 * LINE
    return (
        offset if offset < last else last,
        second if second < last else last,
        third if third < last else last,
        fourth if fourth < last else last,
    )


@subroutine
def zeros() -> Strip:
    line = simd.zeros(LINE)
    return line, line, line, line


@subroutine
def xor_from(strip: Strip, symbol: int, offsets: Offsets) -> Strip:
    return (
        simd.xor_from(strip[0], symbol + offsets[0]),
        simd.xor_from(strip[1], symbol + offsets[1]),
        simd.xor_from(strip[2], symbol + offsets[2]),
        simd.xor_from(strip[3], symbol + offsets[3]),
    )


@subroutine
def doubled(strip: Strip) -> Strip:
    first, second, third, fourth = strip
    return simd.doubled(first), simd.doubled(second), simd.doubled(third), simd.doubled(fourth)


@subroutine
def store(strip: Strip, symbol: int, offsets: Offsets) -> None:
    simd.store(strip[0], symbol + offsets[0])
    simd.store(strip[1], symbol + offsets[1])
    simd.store(strip[2], symbol + offsets[2])
    simd.store(strip[3], symbol + offsets[3])


@subroutine
def prefetch(symbol: int, offsets: Offsets) -> None:
    """Start loading a strip. Unless the symbol is aligned, the one before brought its start."""
    if offsets[0] == 0:
        simd.prefetch(symbol)
    simd.prefetch(symbol + LINE - 1 + offsets[0])
    simd.prefetch(symbol + LINE - 1 + offsets[1])
    simd.prefetch(symbol + LINE - 1 + offsets[2])
    simd.prefetch(symbol + LINE - 1 + offsets[3])
