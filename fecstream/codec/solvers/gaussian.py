"""The paper's solver: peeling, then standard Gaussian elimination in pseudo-band order.

What peeling leaves is a part of the permuted H, and has its band. Forward elimination and backward
substitution are the textbook ones, and know nothing of that band: they simply meet fewer ones.
Each row operation is noted where it clears a bit, and is made on payloads once the rank is full.
"""

from typing import Literal

import numpy as np

from fecstream.codec.arithmetic.plans import plan_row, run_plan
from fecstream.codec.arithmetic.simd import LINE
from fecstream.codec.arithmetic.symbols import new_slab, start_of, stride_for
from fecstream.codec.arrays import Addresses, Bytes, Ids, Indices, Words, int64, largest
from fecstream.codec.errors import WorkLimitError
from fecstream.codec.matrices.ldpc import Ldpc
from fecstream.codec.solvers.peeling import peel
from fecstream.jit import kernel, subroutine

_MAX_BITS = 2**33


class GaussianSolver:
    """Solves a block from the symbols `ids`, at least k, and from any that `extend` brings."""

    def __init__(self, code: Ldpc, ids: Ids) -> None:
        self._code = code
        self._ids = ids
        self._solve()

    @property
    def solved(self) -> bool:
        return self._deficit == 0

    @property
    def method(self) -> Literal["IT", "ML"]:
        return "ML" if len(self._columns) else "IT"

    def extend(self, ids: Ids) -> int:
        """Take loose symbols in turn until the block is solved. Returns how many were taken."""
        taken = 0
        while taken < len(ids) and not self.solved:
            more = ids[taken : taken + self._deficit]  # fewer cannot be enough
            self._ids = np.concatenate((self._ids, more))
            taken += len(more)
            self._deficit -= len(more)
            if self._deficit == 0:
                self._solve()
        return taken

    def recover(self, addresses: Addresses, block: int, size: int) -> int:
        """Fill in the missing source symbols. Returns the number of symbol operations."""
        code, stride, (rows, pivots) = self._code, stride_for(size), self._peeled
        slots = code.first_loose + len(self._ids)
        table, _ = code.locate(self._ids, addresses, block, stride, slots)
        slab = new_slab(code.first_loose - code.k + len(self._rows), stride)
        homes = _list_homes(block, code.k, slab, stride)
        unknowns, sums = homes[self._columns], homes[code.first_loose :]

        operations = _sum_known(
            *self._equations, rows, pivots, self._rows, table, homes, sums, size
        )
        return operations + _substitute(self._bits, self._order, sums, unknowns, stride)

    def _solve(self) -> None:
        code = self._code
        self._equations, unknown = code.system(self._ids, largest(self._ids) >= code.columns)
        _, rows, pivots, stall, *_ = peel(self._equations, unknown.copy(), code.k, max_inactive=0)
        self._peeled = rows[:stall], pivots[:stall]
        unknown[pivots[:stall]] = False

        starts, terms = self._equations.select(self._equations.every_row(), unknown)
        self._rows = np.flatnonzero(np.diff(starts)).astype(np.uint32)
        columns = code.pseudo_band_columns()
        self._columns = columns = columns[unknown[columns]]
        if len(self._rows) * len(columns) > _MAX_BITS:
            raise WorkLimitError(f"{len(columns)} unknowns are too many for plain elimination")
        column_of = np.empty(len(unknown), np.int64)
        column_of[columns] = np.arange(len(columns))
        self._bits = np.zeros((len(self._rows), len(columns) // 64 + 1), np.int64)
        _fill(self._bits, starts, column_of[terms], self._rows)
        self._order = np.arange(len(self._rows))
        self._deficit: int = len(columns) - _eliminate(self._bits, self._order, len(columns))


@kernel
def _fill(bits: Words, starts: Indices, columns: Ids, rows: Indices) -> None:
    for index, row in enumerate(rows):
        for column in columns[starts[row] : starts[row + 1]]:
            bits[index, column >> 6] |= 1 << (column & 63)


@subroutine
def _next_one(row: Words, column: int, end: int) -> int:
    """The first column from `column` on that holds a one, or `end` if none before it does."""
    while column < end:
        rest = row[column >> 6] >> (column & 63)
        if rest & 1:
            return column
        column = column + 1 if rest else (column | 63) + 1
    return end


@kernel
def _eliminate(bits: Words, order: Ids, width: int) -> int:
    """Forward elimination, swapping rows in `order`. Returns the rank.

    A one that is eliminated stays where it is, below the diagonal, as a note of that operation.
    """
    leads = np.empty(len(order), np.int64)  # the first one not yet eliminated in each row
    for index in range(len(order)):
        leads[index] = _next_one(bits[index], int64(0), width)
    rank = 0
    for column in range(width):
        pivot, word = -1, column >> 6
        for index in range(rank, len(order)):
            if leads[index] != column:
                continue
            if pivot < 0:
                pivot = order[index]
                order[index], order[rank] = order[rank], pivot
                leads[index] = leads[rank]
                continue
            row, added = bits[order[index], word:], bits[pivot, word:]
            row[0] ^= added[0] & -2 << (column & 63)
            for later in range(1, len(row)):
                row[later] ^= added[later]
            leads[index] = _next_one(bits[order[index]], column + 1, width)
        rank += pivot >= 0
    return rank


@kernel
def _list_homes(block: int, k: int, slab: Bytes, stride: int) -> Addresses:
    """The addresses of the block's symbols, and then of the slab's."""
    homes = np.empty(k + (len(slab) - LINE) // stride, np.int64)
    for slot in range(len(homes)):
        homes[slot] = block + slot * stride if slot < k else start_of(slab) + (slot - k) * stride
    return homes


@kernel
def _sum_known(
    starts: Indices,
    terms: Indices,
    peeled_rows: Indices,
    pivots: Indices,
    rows: Indices,
    table: Addresses,
    homes: Addresses,
    sums: Addresses,
    size: int,
) -> int:
    """Peel, and then sum the known symbols of each of the other `rows`."""
    plan, end = np.empty(len(terms) + len(starts), np.int64), int64(0)
    for step in range(len(pivots)):
        home = homes[pivots[step]]
        end = plan_row(plan, end, starts, terms, int64(peeled_rows[step]), table, home)
        table[pivots[step]] = home
    for index in range(len(rows)):
        end = plan_row(plan, end, starts, terms, int64(rows[index]), table, sums[index])
    return run_plan(plan[:end], size, len(table))


@kernel
def _substitute(bits: Words, order: Ids, sums: Addresses, unknowns: Addresses, size: int) -> int:
    """Replay the forward elimination on the rows' sums, then substitute backwards."""
    width, operations = len(unknowns), 0
    plan = np.empty(width + 2, np.int64)
    for step in range(len(order) + width):
        forward = step < len(order)
        index = step if forward else len(order) + width - 1 - step
        row, plan[0], count = bits[order[index]], sums[order[index]], 1
        end = index if forward and index < width else width
        column = _next_one(row, 0 if forward else index + 1, end)
        while column < end:
            plan[count] = sums[order[column]] if forward else unknowns[column]
            column, count = _next_one(row, column + 1, end), count + 1
        plan[count] = -(plan[0] if forward else unknowns[index])
        operations += run_plan(plan[: count + 1], size, count)
    return operations
