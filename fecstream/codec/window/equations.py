"""What the repair symbols so far say about the missing frames.

The equations are kept in reduced row echelon form, and the pivot of each is its oldest unknown. So
a frame is determined exactly when its row has no other term. And dropping the rows with old pivots
forgets the old unknowns, but nothing that is known about the newer ones.

A row is `HISTORY` coefficients, indexed by position modulo `HISTORY`, and then a payload.
"""

import numpy as np

from fecstream.codec.arithmetic import simd
from fecstream.codec.arithmetic.gf256 import INVERSES, Coefficients
from fecstream.codec.arithmetic.simd import WIDE
from fecstream.codec.arrays import Ids, Symbols, int64
from fecstream.codec.window.code import HISTORY, MAX_WINDOW, MAX_WINDOW_BYTES, Window
from fecstream.jit import kernel, subroutine

_FIRST_ROWS = 8


class Equations:
    """At most `MAX_WINDOW` rows, with `MAX_WINDOW_BYTES` of payload. The oldest give way."""

    _rows: Symbols
    _pivots: Ids
    _count: int
    _symbol_size: int

    def __init__(self) -> None:
        self._clear()

    def __len__(self) -> int:
        return self._count

    @property
    def size(self) -> int:
        """In bytes."""
        return self._rows.nbytes

    def involve(self, position: int) -> bool:
        return self._count > 0 and bool(self._rows[: self._count, position % HISTORY].any())

    def add(
        self, positions: Ids, factors: Coefficients, total: Symbols, held: Window
    ) -> dict[int, bytes]:
        """Learn that these multiples of frames sum to `total`. Returns the frames now solved.

        Every unknown, here and in the earlier equations, must lie in `held`.
        """
        self._make_room(len(total))
        row = self._rows[self._count]
        row[:] = 0
        row[positions % HISTORY] = factors
        row[HISTORY : HISTORY + len(total)] = total
        self._count, end = _insert(self._rows, self._pivots, self._count, *held, INVERSES)
        payloads = self._rows[self._count : end, HISTORY : HISTORY + self._symbol_size]
        solved = zip(self._pivots[self._count : end].tolist(), payloads, strict=True)
        frames = {position: payload.tobytes() for position, payload in solved}
        if not self._count:
            self._clear()
        return frames

    def forget_before(self, position: int) -> None:
        if not self._count or self._pivots[: self._count].min() >= position:
            return
        for row in np.flatnonzero(self._pivots[: self._count] < position)[::-1]:
            self._count -= 1
            self._rows[row], self._pivots[row] = self._rows[self._count], self._pivots[self._count]
        if not self._count:
            self._clear()

    def _clear(self) -> None:
        self._rows = np.empty((0, 0), np.uint8)
        self._pivots = np.empty(0, np.int64)
        self._count = self._symbol_size = 0

    def _make_room(self, symbol_size: int) -> None:
        self._symbol_size = max(self._symbol_size, symbol_size)
        most = min(MAX_WINDOW, MAX_WINDOW_BYTES // self._symbol_size)
        if self._count >= most:
            oldest_first = np.sort(self._pivots[: self._count])
            self.forget_before(int(oldest_first[self._count - most]) + 1)
        width = HISTORY + -(-self._symbol_size // WIDE) * WIDE
        if self._count == len(self._rows) or width > self._rows.shape[1]:
            rows = np.zeros((min(max(2 * self._count, _FIRST_ROWS), most), width), np.uint8)
            rows[: self._count, : self._rows.shape[1]] = self._rows[: self._count]
            self._rows, self._pivots = rows, np.resize(self._pivots, len(rows))


@kernel
def _insert(
    rows: Symbols, pivots: Ids, count: int, first: int, end: int, inverses: Coefficients
) -> tuple[int, int]:
    """Reduce row `count` into those before it. Returns where the solved rows begin and end."""
    new = rows[count]
    for row in range(count):
        _add_multiple(new, rows[row], new[pivots[row] % HISTORY])
    pivot = _next_term(new, first, end)
    if pivot == end:
        return count, count
    pivots[count] = pivot
    _add_multiple(new, new, np.uint8(inverses[new[pivot % HISTORY]] ^ 1))  # x + (c + 1) x is c x
    for row in range(count):
        _add_multiple(rows[row], new, rows[row, pivot % HISTORY])
    unsolved = count + 1
    for row in range(count, -1, -1):
        if _next_term(rows[row], pivots[row] + 1, end) == end:
            unsolved -= 1
            pivots[row], pivots[unsolved] = pivots[unsolved], pivots[row]
            _swap(rows[row], rows[unsolved])
    return unsolved, count + 1


@subroutine
def _next_term(row: Symbols, position: int, end: int) -> int:
    while position < end and not row[position % HISTORY]:
        position += 1
    return position


@subroutine
def _swap(one: Symbols, other: Symbols) -> None:
    for index in range(len(one)):
        one[index], other[index] = other[index], one[index]


@subroutine
def _add_multiple(target: Symbols, row: Symbols, factor: np.uint8) -> None:
    if not factor:
        return
    target_start, row_start = int64(target.ctypes.data), int64(row.ctypes.data)
    for offset in range(0, len(row), WIDE):
        product = simd.zeros(WIDE)
        for bit in range(7, -1, -1):
            product = simd.doubled(product)
            if factor >> bit & 1:
                product = simd.xor_from(product, row_start + offset)
        simd.store(simd.xor_from(product, target_start + offset), target_start + offset)
