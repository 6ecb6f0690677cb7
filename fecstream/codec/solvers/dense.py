"""The dense core: a matrix of bits, inverted in place one equation at a time.

Each useful equation is *exchanged* for an unknown: it is solved for that unknown, and from then on
the unknown's column stands for the equation's sum. Row `c` of the tableau says what to add to a
row that holds unknown `c` to be rid of it. Once all are exchanged, the tableau is the inverse.

Payloads are then multiplied by it in one go, by the method of the four Russians: tabulate every
sum of a few inputs, and give each output one entry in place of several inputs.
"""

import numpy as np
from numpy.typing import NDArray

from fecstream.codec.arithmetic import simd
from fecstream.codec.arithmetic.simd import LINE, WIDE
from fecstream.codec.arithmetic.symbols import Slab, padded, run_plan
from fecstream.codec.arrays import Addresses, Ids, Indices, int64
from fecstream.codec.matrices.sparse import Sparse
from fecstream.jit import kernel, subroutine

Bits = NDArray[np.uint8]  # column c of a row is bit c % 8 of its byte c // 8

_TABLES = 8  # in use at once: few enough to stay in the cache


class Core:
    """A system of equations in `width` unknowns that grows until it has one solution.

    Attributes:
        unit_vectors: the coefficients of each unknown alone, `row_size` bytes apiece.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.rank = 0
        self.row_size = padded(-(-width // 8))
        # The tableau, a row for the equation at hand, and the unit vectors.
        slab = Slab(2 * width + 1, self.row_size)
        self._bits, self._addresses = slab.view(2 * width + 1, self.row_size), slab.addresses
        self.unit_vectors = slab.addresses[width + 1 :]
        _set_identity(self._bits[width + 1 :])
        self._columns = np.arange(width)  # the first `rank` are exchanged, in that order

    def absorb(self, equations: Sparse, rows: Indices, table: Addresses) -> Indices:
        """Take `rows` in turn until the rank is full. Returns those that raised it.

        `table` gives each slot's coefficients. Slots beyond its end have none.
        """
        accepted = _exchange(
            *equations, rows, table, self._bits, self._addresses, self._columns, self.rank
        )
        self.rank += len(accepted)
        return accepted

    def solve(self, sums: Addresses, unknowns: Addresses, size: int) -> int:
        """Compute the unknowns from the accepted equations' sums. Returns the operations.

        All must lie in slabs.
        """
        group = min(max(self.width.bit_length() - 4, 1), 6)
        tables, inputs = Slab(_TABLES << group, size), np.empty_like(sums)
        inputs[self._columns] = sums
        return sum(
            _add_product(
                self._bits, inputs, unknowns, first, group, tables.addresses, tables.stride
            )
            for first in range(0, self.width, _TABLES * group)
        )


@kernel
def _set_identity(bits: Bits) -> None:
    for row in range(len(bits)):
        for byte in range(bits.shape[1]):
            bits[row, byte] = 0
        bits[row, row >> 3] = 1 << (row & 7)


@subroutine
def _bit(bits: Bits, row: int, column: int) -> int:
    return int64(bits[np.uint64(row), np.uint64(column >> 3)]) >> (column & 7) & 1


@subroutine
def _sum_bits(target: int, parts: Addresses, count: int, size: int) -> None:
    for offset in range(0, size, LINE):
        total = simd.zeros(LINE)
        for part in range(count):
            total = simd.xor_from(total, parts[part] + offset)
        simd.store(total, target + offset)


@kernel
def _exchange(
    starts: Indices,
    terms: Indices,
    rows: Indices,
    table: Addresses,
    bits: Bits,
    addresses: Addresses,
    columns: Ids,
    rank: int,
) -> Indices:
    width, size, first_rank = len(columns), bits.shape[1], rank
    accepted = np.empty(width - rank, np.uint32)
    parts = np.empty(len(terms) + width + 1, np.int64)
    for row in rows:
        if rank == width:
            break
        count = 0
        for entry in range(starts[row], starts[row + 1]):
            parts[count] = table[terms[entry]] if terms[entry] < len(table) else 0
            count += parts[count] != 0
        _sum_bits(addresses[width], parts, count, size)

        parts[0], count = addresses[width], 1
        for column in columns[:rank]:
            parts[count] = addresses[column]
            count += _bit(bits, width, column)
        _sum_bits(addresses[width], parts, count, size)

        found = rank
        while found < width and not _bit(bits, width, columns[found]):
            found += 1
        if found == width:
            continue
        pivot = columns[found]
        columns[found], columns[rank] = columns[rank], pivot
        bits[width, pivot >> 3] ^= 1 << (pivot & 7)
        _sum_bits(addresses[pivot], parts, int64(1), size)

        count = 0
        for column in columns[:rank]:
            parts[count] = addresses[column]
            count += _bit(bits, column, pivot)
        for offset in range(0, size, LINE):
            change = simd.xor_from(simd.zeros(LINE), addresses[pivot] + offset)
            for holder in parts[:count]:
                simd.store(simd.xor_from(change, holder + offset), holder + offset)
        accepted[rank - first_rank] = row
        rank += 1
    return accepted[: rank - first_rank]


@kernel
def _add_product(
    bits: Bits,
    inputs: Addresses,
    outputs: Addresses,
    first: int,
    group: int,
    tables: Addresses,
    size: int,
) -> int:
    """Add to the outputs what `_TABLES` groups of columns, from `first`, bring to the product."""
    width = len(inputs)
    span = _TABLES * group if first + _TABLES * group < width else width - first
    starts = np.zeros(len(tables) + width + 1, np.uint32)
    parts = np.empty(2 * len(tables) + (_TABLES + 1) * width + 1, np.int64)
    targets = np.empty(len(tables) + width, np.int64)
    steps = count = 0
    for column in range(span):
        table, bit = column // group << group, 1 << column % group
        tables[table + bit] = inputs[first + column]  # a sum of one input is that input
        for lower in range(1, bit):
            parts[count], parts[count + 1] = tables[table + bit], tables[table + lower]
            targets[steps] = tables[table + bit + lower]
            steps, count = steps + 1, count + 2
            starts[steps] = count
    for row in range(width):
        selection = 1 << row - first if 0 <= row - first < span else 0  # the tableau's diagonal
        for byte in range((span + 7) >> 3):
            selection ^= int64(bits[row, (first >> 3) + byte]) << 8 * byte
        targets[steps] = parts[count] = outputs[row]
        count += first > 0
        for table in range(_TABLES):
            entry = selection >> table * group & (1 << group) - 1
            parts[count] = tables[(table << group) + entry]
            count += entry != 0
        steps += 1
        starts[steps] = count
    return run_plan(starts[: steps + 1], parts[:count], targets, size, int64(WIDE))
