"""The dense core: Gauss-Jordan elimination on bits, one equation at a time.

Beside its coefficients, each row records which of the accepted equations it is the sum of. At full
rank those records are the inverse matrix. Payloads are then multiplied by it in one go, by the
method of the four Russians: tabulate every sum of a few inputs, and take one entry for each output
in place of several inputs.
"""

import numpy as np
from numpy.typing import NDArray

from fecstream.codec.arrays import Addresses, Indices
from fecstream.codec.sparse import Sparse
from fecstream.codec.symbols import Slab, padded, sum_into
from fecstream.jit import kernel, subroutine

_TABLES = 8  # in use at once: few enough to stay in the cache


class Core:
    """A system of equations in `width` unknowns that grows until it has one solution."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.rank = 0
        self.row_size = padded(-(-width // 8))  # bytes of coefficients in an equation
        # The row whose pivot is column c is row c. The last is the equation being reduced.
        self._basis = Slab(width + 1, 2 * self.row_size)
        self._pivots = np.empty(width, np.uint32)

    def absorb(self, equations: Sparse, rows: Indices, table: Addresses) -> Indices:
        """Take `rows` in turn until the rank is full. Returns those that raised it.

        `table` gives each slot's coefficients. Slots beyond its end have none.
        """
        basis = self._basis
        parts = np.empty(len(table) + self.width + 1, np.int64)
        accepted = _absorb(
            *equations, rows, table, basis.rows, basis.addresses, self._pivots, self.rank, parts
        )
        self.rank += len(accepted)
        return accepted

    def solve(self, sums: Addresses, unknowns: Addresses, size: int) -> int:
        """Compute the unknowns from the accepted equations' sums. Returns the operations."""
        group = min(range(1, 7), key=lambda bits: (2 * 2**bits + self.width) / bits)
        tables = Slab(_TABLES << group, size)
        inverse = np.ascontiguousarray(self._basis.rows[: self.width, self.row_size :])
        parts = np.empty(_TABLES + 1, np.int64)
        return _multiply(inverse, sums, unknowns, group, tables.addresses.copy(), parts, size)


@subroutine
def _bit(matrix: NDArray[np.uint8], row: int, column: int) -> int:
    return np.int64(matrix[row, column >> 3]) >> (column & 7) & 1


@kernel
def _absorb(
    starts: Indices,
    terms: Indices,
    rows: Indices,
    table: Addresses,
    basis: NDArray[np.uint8],
    addresses: Addresses,
    pivots: Indices,
    rank: int,
    parts: Addresses,
) -> Indices:
    width, size = len(pivots), basis.shape[1]
    half = size // 2
    accepted = np.empty(width - rank, np.uint32)
    first_rank = rank
    for row in rows:
        if rank == width:
            break
        count = 0
        for entry in range(starts[row], starts[row + 1]):
            if terms[entry] < len(table):
                parts[count] = table[terms[entry]]
                count += parts[count] != 0
        sum_into(addresses[width], parts, count, half)
        sum_into(addresses[width] + half, parts, np.int64(0), half)

        parts[0], count = addresses[width], 1
        for index in range(rank):
            parts[count] = addresses[pivots[index]]
            count += _bit(basis, width, np.int64(pivots[index]))
        sum_into(addresses[width], parts, count, size)

        pivot = 0
        while pivot < width and not _bit(basis, width, pivot):
            pivot += 1
        if pivot == width:
            continue
        basis[width, half + (rank >> 3)] |= 1 << (rank & 7)
        sum_into(addresses[pivot], parts, np.int64(1), size)

        count = 0
        for index in range(rank):
            parts[2 + count] = addresses[pivots[index]]
            count += _bit(basis, np.int64(pivots[index]), pivot)
        for index in range(count):
            parts[1] = parts[2 + index]
            sum_into(parts[1], parts, np.int64(2), size)
        pivots[rank] = pivot
        accepted[rank - first_rank] = row
        rank += 1
    return accepted[: rank - first_rank]


@kernel
def _multiply(
    matrix: NDArray[np.uint8],
    inputs: Addresses,
    outputs: Addresses,
    group: int,
    tables: Addresses,
    parts: Addresses,
    size: int,
) -> int:
    width, operations = len(inputs), 0
    for first in range(0, width, _TABLES * group):
        end = first + _TABLES * group if first + _TABLES * group < width else width
        for column in range(first, end):
            table, bit = (column - first) // group << group, 1 << (column - first) % group
            parts[0] = tables[table + bit] = inputs[column]
            for lower in range(1, bit):
                parts[1] = tables[table + lower]
                sum_into(tables[table + bit + lower], parts, np.int64(2), size)
            operations += 2 * (bit - 1)
        for row in range(width):
            selection = 0
            for byte in range((end - first + 7) >> 3):
                selection |= np.int64(matrix[row, (first >> 3) + byte]) << 8 * byte
            parts[0], count = outputs[row], np.int64(first > 0)
            for table in range(_TABLES):
                entry = selection >> table * group & (1 << group) - 1
                parts[count] = tables[(table << group) + entry]
                count += entry != 0
            sum_into(outputs[row], parts, count, size)
            operations += count
    return operations
