"""The default solver: maximum-likelihood decoding by peeling and inactivation.

It works on bits until the block is known to be solvable, and moves payloads once. A solve that
falls short is kept: each later symbol is one more equation for the dense core.
"""

from typing import Literal

import numpy as np

from fecstream.codec.arithmetic.symbols import Slab, sum_rows
from fecstream.codec.arrays import Addresses, Ids, Indices, largest
from fecstream.codec.errors import WorkLimitError
from fecstream.codec.matrices.ldpc import Ldpc
from fecstream.codec.matrices.sparse import Sparse
from fecstream.codec.solvers.dense import Core
from fecstream.codec.solvers.peeling import peel, prune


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
        accepted = self._absorb_loose(ids)
        return int(accepted[-1]) + 1 if self.solved else len(ids)

    def recover(self, placed: Addresses, loose: Addresses, size: int) -> int:
        """Fill in the missing source symbols. Returns the number of symbol operations."""
        code, peeled = self._code, self._peeled
        table = placed
        if len(loose):
            precode_size = size if self._with_precode else 0  # it keeps its slots, even unused
            precode = Slab(code.first_loose - code.columns, precode_size)
            table = np.concatenate((placed, precode.addresses, loose))

        rows, pivots = peeled.rows[: peeled.before_stall], peeled.pivots[: peeled.before_stall]
        if self._core is None:
            rows, pivots = prune(*peeled.residual, rows, pivots, code.k, len(table))
        operations = sum_rows(self._equations, rows, table, table[pivots], size)
        if self._core is not None:
            operations += self._recover_past_stall(self._core, table, size)
        return operations

    def _start(self, with_precode: bool) -> None:
        code = self._code
        self._with_precode = with_precode
        self._equations, unknown = code.system(self._ids, with_precode)
        self._next_slot = len(unknown)
        self._peeled = peeled = peel(self._equations, unknown, code.k, code.max_core)
        if len(peeled.inactive) > code.max_core:
            raise WorkLimitError(f"these symbols leave over {code.max_core} unknowns to eliminate")

        self._core: Core | None = None
        self._accepted: list[tuple[Sparse, Indices]] = []
        if len(peeled.inactive):
            self._core = Core(len(peeled.inactive))
            self._express_in_inactive(self._core)
            accepted = self._core.absorb(peeled.residual, peeled.spare_rows, self._bit_table)
            self._accepted.append((self._equations, accepted))

    def _express_in_inactive(self, core: Core) -> None:
        """Find which inactive unknowns each peeled one depends on, by decoding unit vectors."""
        residual, rows, pivots, stall, inactive, _ = self._peeled
        self._bits = Slab(len(pivots) - stall, core.row_size)
        self._bit_table = table = np.zeros(self._code.first_loose, np.int64)
        table[inactive] = core.unit_vectors
        table[pivots[stall:]] = self._bits.addresses
        sum_rows(residual, rows[stall:], table, self._bits.addresses, core.row_size)

    def _absorb_loose(self, ids: Ids) -> Indices:
        assert self._core is not None
        equations = self._code.equations(ids, self._next_slot)
        self._next_slot += len(ids)
        accepted = self._core.absorb(equations, equations.every_row(), self._bit_table)
        if len(accepted):
            self._accepted.append((equations, accepted))
        return accepted

    def _recover_past_stall(self, core: Core, table: Addresses, size: int) -> int:
        """Peel as if the inactive symbols were zero, solve for them, and peel again."""
        residual, rows, pivots, stall, inactive, _ = self._peeled
        rows, pivots = rows[stall:], pivots[stall:]
        targets, inactive_targets = table[pivots], table[inactive]
        scratch = Slab(len(rows) + core.width, size)
        known_sums, core_sums = scratch.addresses[: len(rows)], scratch.addresses[len(rows) :]

        # Both passes start from the sum of each row's known symbols, which is most of the work.
        table[pivots] = table[inactive] = 0
        operations = sum_rows(self._equations, rows, table, known_sums, size)
        unknowns = np.zeros(len(table), np.int64)
        table[pivots] = unknowns[pivots] = targets
        operations += sum_rows(residual, rows, unknowns, targets, size, onto=known_sums)

        done = 0
        for equations, accepted in self._accepted:
            operations += sum_rows(equations, accepted, table, core_sums[done:], size)
            done += len(accepted)
        operations += core.solve(core_sums, inactive_targets, size)

        unknowns[inactive] = inactive_targets
        return operations + sum_rows(residual, rows, unknowns, targets, size, onto=known_sums)
