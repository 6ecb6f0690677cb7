"""The default solver: maximum-likelihood decoding by peeling and inactivation.

It works on bits until the block is known to be solvable, and moves payloads once. A solve that
falls short is kept: each later symbol is one more equation for the dense core.

Past the stall, payloads are peeled twice. The first time the inactive symbols count as zero, which
gives *trial* values, and from them the sums that the core needs. Both times start from the sum of
each row's known symbols, which is most of the work, and so is made only once.
"""

from typing import Literal

import numpy as np

from fecstream.codec.arithmetic.plans import plan_row, run_plan
from fecstream.codec.arithmetic.symbols import new_slab, start_of, stride_for
from fecstream.codec.arrays import Addresses, Bytes, Ids, Indices, Words, int64, largest
from fecstream.codec.errors import WorkLimitError
from fecstream.codec.matrices.ldpc import Ldpc
from fecstream.codec.matrices.sparse import Sparse
from fecstream.codec.solvers.dense import DenseCore, solve
from fecstream.codec.solvers.peeling import peel, prune
from fecstream.jit import kernel

_NO_ROWS = Sparse(np.zeros(1, np.uint32), np.zeros(0, np.uint32))
_NO_CORE = np.zeros(0, np.int64), 0, np.zeros(0, np.uint32)


class InactivationSolver:
    """Solves a block from the symbols `ids`, at least k, and from any that `extend` brings."""

    def __init__(self, code: Ldpc, ids: Ids) -> None:
        self._code = code
        self._ids = ids
        self._late_ids: list[Ids] = []
        self._start(with_precode=largest(ids) >= code.columns)

    @property
    def solved(self) -> bool:
        return self._core is None or self._core.rank == self._core.width

    @property
    def method(self) -> Literal["IT", "ML"]:
        return "IT" if self._core is None else "ML"

    def extend(self, ids: Ids) -> int:
        """Take loose symbols in turn until the block is solved. Returns how many were taken."""
        if not self._with_precode and largest(ids) >= self._code.columns:
            self._start(with_precode=True)
            for earlier in self._late_ids:
                self._absorb_loose(earlier)
        self._late_ids.append(ids)
        return self._absorb_loose(ids)

    def recover(self, addresses: Addresses, block: int, size: int) -> int:
        """Fill in the missing source symbols. Returns the number of symbol operations."""
        code, core, stride = self._code, self._core, stride_for(size)
        residual, rows, pivots, stall, inactive, _ = self._peeled
        table, sources = code.locate(self._ids, addresses, block, stride, self._next_slot)
        not_source = len(rows) + len(inactive) - (code.k - sources)
        slab = new_slab(not_source + len(rows) - stall + len(inactive), stride)
        matrices = *self._equations, *residual, *self._late
        order = rows, pivots, stall, inactive
        inverse = _NO_CORE if core is None else (core.bits, core.row_size, core.givers)
        return _recover(*matrices, *order, *inverse, table, code.k, block, slab, stride, size)

    def _start(self, with_precode: bool) -> None:
        code, max_core = self._code, self._code.max_core
        self._with_precode = with_precode
        self._equations, unknown = code.system(self._ids, with_precode)
        self._late = _NO_ROWS  # the core numbers these on from the equations
        self._next_slot = len(unknown)
        self._peeled = peeled = peel(self._equations, unknown, code.k, max_core)
        if len(peeled.inactive) > max_core:
            raise WorkLimitError(f"these symbols leave over {max_core} unknowns to eliminate")
        self._core = DenseCore(peeled, code.first_loose) if len(peeled.inactive) else None

    def _absorb_loose(self, ids: Ids) -> int:
        assert self._core is not None
        equations, rank = self._code.equations(ids, self._next_slot), self._core.rank
        self._next_slot += len(ids)
        first_number = self._equations.height + self._late.height
        taken = self._core.absorb(equations, equations.every_row(), first_number)
        if self._core.rank > rank:
            self._late = equations if self._late is _NO_ROWS else self._late.above(equations)
        return taken


@kernel
def _recover(
    starts: Indices,
    terms: Indices,
    residual_starts: Indices,
    residual_terms: Indices,
    late_starts: Indices,
    late_terms: Indices,
    rows: Indices,
    pivots: Indices,
    stall: int,
    inactive: Indices,
    bits: Words,
    row_size: int,
    givers: Indices,
    table: Addresses,
    k: int,
    block: int,
    slab: Bytes,
    stride: int,
    size: int,
) -> int:
    """`table` has the known symbols. `slab` is for the other slots, the trials and the sums."""
    if not len(inactive):
        first = prune(residual_starts, residual_terms, rows, pivots, k, len(table))
        rows, pivots, stall = rows[first:], pivots[first:], stall - first
    height, steps, width = len(starts) - 1, len(rows), len(inactive)
    targets, free = np.empty(steps + width, np.int64), start_of(slab)
    for index in range(steps + width):
        slot = pivots[index] if index < steps else inactive[index - steps]
        targets[index] = block + slot * stride if slot < k else free
        free += stride * (slot >= k)

    room = len(terms) + len(residual_terms) + len(late_terms) + 3 * steps + width
    plan, end = np.empty(room, np.int64), int64(0)
    solved = np.zeros(len(table), np.int64)  # past the stall
    for step in range(steps):
        row, target = int64(rows[step]), targets[step]
        end = plan_row(plan, end, starts, terms, row, table, target)
        if step < stall:
            table[pivots[step]] = target
        else:
            plan[end] = target
            end = plan_row(plan, end + 1, residual_starts, residual_terms, row, solved, free)
            solved[pivots[step]], free = free, free + stride
    for step in range(stall, steps):
        table[pivots[step]], solved[pivots[step]] = solved[pivots[step]], 0
    for column in range(width):
        row, target = int64(givers[column]), free + column * stride
        if row < height:
            end = plan_row(plan, end, starts, terms, row, table, target)
        else:
            end = plan_row(plan, end, late_starts, late_terms, row - height, table, target)
        solved[inactive[column]] = targets[steps + column]
    operations = run_plan(plan[:end], size, 2 * k + steps)  # the source has just been copied
    operations += solve(bits, row_size, free, targets[steps:], stride)

    end = int64(0)
    for step in range(stall, steps):
        row, target = int64(rows[step]), targets[step]
        plan[end] = target
        end = plan_row(plan, end + 1, residual_starts, residual_terms, row, solved, target)
        solved[pivots[step]] = target
    return operations + run_plan(plan[:end], stride, steps)
