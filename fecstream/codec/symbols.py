"""Moving payloads.

Kernels reach symbols through tables of addresses. So one kernel serves any number of arrays of any
stride without a copy, and one list of equations does different jobs under different tables.
Whoever builds a table keeps its arrays alive until the kernel returns.
"""

from collections.abc import Callable

import numpy as np

from fecstream.codec import simd
from fecstream.codec.arrays import Addresses, Indices, Symbols
from fecstream.codec.sparse import Sparse
from fecstream.jit import kernel, subroutine

LINE = 64  # bytes in a cache line
WIDE = 256  # bytes summed at once: eight AVX2 registers


class Slab:
    """Uninitialised rows that each start on a cache line and fill whole lines."""

    def __init__(self, count: int, size: int) -> None:
        self.stride = padded(size)
        memory = np.empty(count * self.stride + LINE, np.uint8)
        start = memory.ctypes.data
        skip = -start % LINE
        self.rows: Symbols = np.ndarray((count, self.stride), np.uint8, memory, skip)
        start += skip
        self.addresses: Addresses = np.arange(
            start, start + count * self.stride, self.stride, np.int64
        )


def padded(size: int) -> int:
    return -(-size // LINE) * LINE


def addresses_of(symbols: Symbols) -> Addresses:
    return np.arange(len(symbols), dtype=np.int64) * symbols.strides[0] + symbols.ctypes.data


def _strip_summer(width: int) -> Callable[[int, Addresses, int, int], None]:
    @subroutine
    def sum_strip(target: int, parts: Addresses, count: int, offset: int) -> None:
        total = simd.zeros(width)
        for part in range(count):
            total = simd.xor_from(total, parts[part] + offset)
        simd.store(total, target + offset)

    return sum_strip


_sum_wide, _sum_line, _sum_byte = map(_strip_summer, (WIDE, LINE, 1))


@subroutine
def sum_into(target: int, parts: Addresses, count: int, size: int) -> None:
    """Write the XOR of `parts[:count]` at `target`.

    The target may be one of the parts only if `size` fills whole lines.
    """
    offset = 0
    while offset + WIDE <= size:
        _sum_wide(target, parts, count, offset)
        offset += WIDE
    while offset < size and size >= LINE:
        # The last line steps back to end with the symbol, and redoes a few bytes.
        _sum_line(target, parts, count, offset if offset + LINE <= size else size - LINE)
        offset += LINE
    while offset < size:
        _sum_byte(target, parts, count, offset)
        offset += 1


def sum_rows(
    matrix: Sparse,
    rows: Indices,
    table: Addresses,
    targets: Addresses,
    size: int,
    onto: Addresses | None = None,
) -> int:
    """For each `i` in turn, write at `targets[i]` the XOR of the symbols in row `rows[i]`.

    A symbol that lives at the target is left out, so the row is solved for it. `onto[i]`, if
    given, joins the sum. Returns the number of symbol operations.
    """
    onto = np.zeros(len(rows), np.int64) if onto is None else onto
    return _sum_rows(*matrix, rows, table, targets, onto, np.empty(len(table) + 2, np.int64), size)


@kernel
def _sum_rows(
    starts: Indices,
    terms: Indices,
    rows: Indices,
    table: Addresses,
    targets: Addresses,
    onto: Addresses,
    parts: Addresses,
    size: int,
) -> int:
    operations = 0
    for step in range(len(rows)):
        row, target = rows[step], targets[step]
        parts[0] = onto[step]
        count = np.int64(onto[step] != 0)
        for entry in range(starts[row], starts[row + 1]):
            address = table[terms[entry]]
            parts[count] = address
            count += (address != 0) & (address != target)  # no branch: it would be mispredicted
        sum_into(target, parts, count, size)
        operations += count
    return operations


@kernel
def copy_symbols(sources: Addresses, targets: Addresses, size: int) -> None:
    for index in range(len(targets)):
        sum_into(targets[index], sources[index:], np.int64(1), size)
