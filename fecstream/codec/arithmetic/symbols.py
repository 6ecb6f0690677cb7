"""Moving payloads.

Kernels reach symbols through tables of addresses. So one kernel serves any number of arrays of any
stride without a copy, and one list of equations does different jobs under different tables.
Whoever builds a table keeps its arrays alive until the kernel returns.
"""

from collections.abc import Callable

import numpy as np

from fecstream.codec.arithmetic import simd
from fecstream.codec.arithmetic.simd import LINE, WIDE
from fecstream.codec.arrays import Addresses, Indices, Symbols, int64
from fecstream.codec.matrices.sparse import Sparse
from fecstream.jit import kernel, subroutine

_AHEAD = 16  # symbols between the one being read and the one being prefetched
_FAR = 32  # sums between the one being written and the one whose page is being looked up
_SMALL_MATRIX = 24_000  # ones
_NOTHING: Addresses = np.empty(0, np.int64)


def _let_malloc_reuse_slabs() -> None:
    """glibc keeps freed buffers for reuse only up to the largest that it has seen freed.

    So show it one, untouched. Faulting a block's memory in afresh costs twice as much as decoding.
    """
    np.empty(30 * 2**20, np.uint8)


_let_malloc_reuse_slabs()


class Slab:
    """Room for `count` symbols, from the start of a cache line.

    Unless they are `packed` end to end, each has whole lines to itself. Their addresses go in
    `table`, if that is given.
    """

    __slots__ = "_memory", "_skip", "addresses", "stride"

    def __init__(
        self, count: int, size: int, packed: bool = False, table: Addresses | None = None
    ) -> None:
        self.stride = size if packed else padded(size)
        self._memory = np.empty(count * self.stride + LINE, np.uint8)
        self.addresses: Addresses = np.empty(count, np.int64) if table is None else table
        self._skip = _lay_out(self._memory, self.stride, self.addresses)

    def view(self, count: int, size: int) -> Symbols:
        return np.ndarray((count, size), np.uint8, self._memory, self._skip, (self.stride, 1))


def padded(size: int) -> int:
    return -(-size // LINE) * LINE


def addresses_of(symbols: Symbols) -> Addresses:
    """Each row must be contiguous."""
    return space_evenly(*layout_of(symbols))


def layout_of(symbols: Symbols) -> tuple[Symbols, int, int]:
    """The first row, the stride and the count: so every array reaches a kernel as the same type."""
    first = symbols[:1].ravel()
    first.setflags(write=False)
    return first, symbols.strides[0], len(symbols)


@kernel
def space_evenly(first: Symbols, stride: int, count: int) -> Addresses:
    addresses = np.empty(count, np.int64)
    for index in range(count):
        addresses[index] = int64(first.ctypes.data) + index * stride
    return addresses


@kernel
def _lay_out(memory: Symbols, stride: int, addresses: Addresses) -> int:
    start = int64(memory.ctypes.data)
    skip = -start % LINE
    for index in range(len(addresses)):
        addresses[index] = start + skip + index * stride
    return skip


def sum_rows(
    matrix: Sparse,
    rows: Indices,
    table: Addresses,
    targets: Addresses,
    size: int,
    onto: Addresses = _NOTHING,
) -> int:
    """For each `i` in turn, write at `targets[i]` the XOR of the symbols in row `rows[i]`.

    A symbol that lives at the target is left out, so the row is solved for it. `onto[i]`, if
    given, joins the sum. The rows must be distinct. Returns the number of symbol operations.
    """
    return sum_listed_rows(*matrix, rows, table, targets, onto, size)


@kernel
def sum_listed_rows(
    starts: Indices,
    terms: Indices,
    rows: Indices,
    table: Addresses,
    targets: Addresses,
    onto: Addresses,
    size: int,
) -> int:
    # A whole matrix reads each symbol many times over, and a strip of a small one fits the cache.
    strip = WIDE if len(rows) == len(starts) - 1 and len(terms) <= _SMALL_MATRIX else size
    plan_starts = np.zeros(len(rows) + 1, np.uint32)
    parts = np.empty(len(terms) + len(onto) + 1, np.int64)
    count = 0
    for step, row in enumerate(rows):
        if len(onto):
            parts[count] = onto[step]
            count += 1
        target = targets[step]
        for entry in range(starts[row], starts[row + 1]):
            parts[count] = address = table[terms[entry]]
            count += (address != 0) & (address != target)  # no branch: it would be mispredicted
        plan_starts[step + 1] = count
    return run_plan(plan_starts, parts[:count], targets, size, strip)


@kernel
def copy_symbols(sources: Addresses, targets: Addresses, size: int) -> None:
    starts = np.empty(len(targets) + 1, np.uint32)
    for step in range(len(starts)):
        starts[step] = step
    run_plan(starts, sources, targets, size, size)


@subroutine
def run_plan(starts: Indices, parts: Addresses, targets: Addresses, size: int, strip: int) -> int:
    """For each `i` in turn, write at `targets[i]` the XOR of `parts[starts[i] : starts[i + 1]]`.

    Byte positions are independent, so the plan runs once for each `strip` of them: either `size`,
    or `WIDE` to keep often read symbols in the cache. A target may be one of its own parts only if
    `size` fills whole lines. Returns the number of XORs.
    """
    steps = len(starts) - 1
    for low in range(0, size, strip):
        high = low + strip if low + strip < size else size
        for step in range(steps):
            first, end, target = starts[step], starts[step + 1], targets[step]
            # The hardware cannot guess which symbols come next, so each sum fetches for later ones.
            ahead = _AHEAD if end + _AHEAD <= len(parts) else 0
            later = targets[step + 2 if step + 2 < steps else step]
            simd.prefetch(targets[step + _FAR if step + _FAR < steps else step] + low, LINE)
            offset = low
            while offset + WIDE <= high:
                _sum_wide(parts, first, end, ahead, target, later, offset)
                offset += WIDE
            while offset < high and size >= LINE:
                # The last line steps back to end with the symbol, and redoes a few bytes.
                offset = offset if offset + LINE <= size else size - LINE
                _sum_line(parts, first, end, ahead, target, later, offset)
                offset += LINE
            while offset < high:
                _sum_byte(parts, first, end, ahead, target, later, offset)
                offset += 1
    operations = len(parts)
    for step in range(steps):
        operations -= int64(starts[step] < starts[step + 1])  # a sum's first part is only a copy
    return operations


def _strip_summer(width: int) -> Callable[[Addresses, int, int, int, int, int, int], None]:
    @subroutine
    def sum_strip(
        parts: Addresses, first: int, end: int, ahead: int, target: int, later: int, offset: int
    ) -> None:
        total = simd.zeros(width)
        simd.prefetch(later + offset, width)
        for part in range(first, end):
            simd.prefetch(parts[np.uint64(part + ahead)] + offset, width)
            total = simd.xor_from(total, parts[part] + offset)
        simd.store(total, target + offset)

    return sum_strip


_sum_wide, _sum_line, _sum_byte = map(_strip_summer, (WIDE, LINE, 1))
