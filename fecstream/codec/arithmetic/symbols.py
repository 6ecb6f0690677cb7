"""Where payloads lie.

Kernels reach symbols by their addresses. So one kernel serves any number of arrays of any stride
without a copy. Whoever takes an address keeps its array alive for as long as it is used.

A *slab* is memory for symbols that each have whole cache lines to themselves.
"""

import numpy as np

from fecstream.codec.arithmetic import simd
from fecstream.codec.arithmetic.simd import LINE
from fecstream.codec.arrays import Bytes, Symbols, int64
from fecstream.jit import subroutine


def _let_malloc_reuse_slabs() -> None:
    """glibc keeps freed buffers for reuse only up to the largest that it has seen freed.

    So show it one, untouched. Faulting a block's memory in afresh costs twice as much as decoding.
    """
    np.empty(30 * 2**20, np.uint8)


_let_malloc_reuse_slabs()


def stride_for(size: int) -> int:
    """From one symbol of a slab to the next."""
    return (size + LINE - 1) & -LINE


def new_slab(count: int, stride: int) -> Bytes:
    return np.empty(count * stride + LINE, np.uint8)


@subroutine
def start_of(slab: Bytes) -> int:
    """The address of a slab's first symbol."""
    return (int64(slab.ctypes.data) + LINE - 1) & -LINE


def layout_of(symbols: Symbols) -> tuple[Bytes, int]:
    """The first row and the stride: so every array reaches a kernel as the same type.

    Each row must be contiguous.
    """
    first = symbols[:1].ravel()
    first.setflags(write=False)
    return first, symbols.strides[0]


@subroutine
def copy_symbol(source: int, target: int, size: int, later: int) -> None:
    """Unless `later` is 0, it starts loading that symbol, which a copy to come will overwrite."""
    if size < LINE:
        for offset in range(size):
            simd.store(simd.xor_from(simd.zeros(1), source + offset), target + offset)
        return
    for line in range(0, size, LINE):
        if later:
            simd.prefetch(later + line)
        offset = line if line + LINE < size else size - LINE
        simd.store(simd.xor_from(simd.zeros(LINE), source + offset), target + offset)
