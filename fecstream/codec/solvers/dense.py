"""The dense core: a matrix of bits, inverted in place one equation at a time.

Each useful equation is *exchanged* for an unknown: it is solved for that unknown, and from then on
the unknown's column stands for the equation's sum. Row `c` of the tableau says what to add to a
row that holds unknown `c` to be rid of it. Once all are exchanged, the tableau is the inverse.

Payloads are then multiplied by it in one go, by the method of the four Russians: tabulate every
sum of a few inputs, and give each output one entry in place of several inputs.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from fecstream.codec.arithmetic import simd
from fecstream.codec.arithmetic.simd import LINE
from fecstream.codec.arithmetic.symbols import start_of, stride_for
from fecstream.codec.arrays import Addresses, Indices, Words, int64
from fecstream.codec.matrices.sparse import Sparse
from fecstream.codec.solvers.peeling import Peeled
from fecstream.jit import kernel, subroutine

# The rows of bits after the tableau's. Last come the coefficients of each unknown.
_NEW, _EXCHANGED, _ZEROS, _UNKNOWNS = range(4)

# The tables in use at once fill half of the smallest cache.
_GROUP = 4  # inputs to a table
_TABLES = 8
_ENTRY = 2 * LINE  # bytes
_TABLE = _ENTRY << _GROUP


class DenseCore:
    """The equations in the inactive unknowns of `peeled`. It grows until it has one solution.

    Attributes:
        bits: the tableau, and more rows after it, each `row_size` bytes long.
        givers: for each unknown that is exchanged, the number of its equation.
    """

    def __init__(self, peeled: Peeled, slots: int) -> None:
        residual, rows, pivots, stall, inactive, spare_rows = peeled
        self.width = width = len(inactive)
        self.rank = 0
        self.givers = np.empty(width, np.uint32)
        self._columns = np.empty(width, np.uint32)  # in the order exchanged
        self.row_size = stride_for(-(-width // 8))
        words = (2 * width + _UNKNOWNS + len(rows) - stall) * self.row_size // 8
        memory = np.zeros(words + LINE // 8, np.int64)
        self._coefficients = np.empty(slots + 1, np.int64)  # the last stands for all later slots
        steps = rows[stall:], pivots[stall:]
        skip = _express_in_inactive(
            *residual, *steps, inactive, memory, self.row_size, self._coefficients
        )
        self.bits = memory[skip:]
        self.absorb(residual, spare_rows, 0)

    def absorb(self, equations: Sparse, rows: Indices, first_number: int) -> int:
        """Take `rows` in turn until the rank is full. Returns how many were taken.

        Row `r` is numbered `first_number + r`.
        """
        state = self._coefficients, self.bits, self.row_size, self._columns, self.givers
        starts, terms = equations
        taken, self.rank = _exchange(starts, terms, rows, first_number, *state, self.rank)
        return taken


@kernel
def _express_in_inactive(
    starts: Indices,
    terms: Indices,
    rows: Indices,
    pivots: Indices,
    inactive: Indices,
    bits: Words,
    size: int,
    coefficients: Addresses,
) -> int:
    """Find which inactive unknowns each peeled one depends on, by decoding unit vectors.

    Notes the address of each slot's row of bits. Returns the word at which the rows begin.
    """
    width, words, skip = len(inactive), size // 8, -int64(bits.ctypes.data) % LINE // 8
    start = int64(bits.ctypes.data) + 8 * skip
    for slot in range(len(coefficients)):
        coefficients[slot] = start + (width + _ZEROS) * size
    for column in range(width):
        unit = width + _UNKNOWNS + column
        bits[skip + unit * words + (column >> 6)] = 1 << (column & 63)
        coefficients[inactive[column]] = start + unit * size
    for step in range(len(rows)):
        target = start + (2 * width + _UNKNOWNS + step) * size
        _sum_coefficients(starts, terms, rows[step], coefficients, target, size)
        coefficients[pivots[step]] = target
    return skip


@subroutine
def _sum_coefficients(
    starts: Indices, terms: Indices, row: np.uint32, coefficients: Addresses, target: int, size: int
) -> None:
    last = np.uint32(len(coefficients) - 1)
    for offset in range(0, size, LINE):
        total = simd.zeros(LINE)
        for entry in range(starts[row], starts[row + 1]):
            slot = terms[entry]
            total = simd.xor_from(total, coefficients[slot if slot < last else last] + offset)
        simd.store(total, target + offset)


@kernel
def _exchange(
    starts: Indices,
    terms: Indices,
    rows: Indices,
    first_number: int,
    coefficients: Addresses,
    bits: Words,
    size: int,
    columns: Indices,
    givers: Indices,
    rank: int,
) -> tuple[int, int]:
    """Returns the rows taken, and the new rank."""
    width, words, start = len(columns), size // 8, int64(bits.ctypes.data)
    new, exchanged = (width + _NEW) * words, (width + _EXCHANGED) * words
    listed, taken = np.empty(width + 1, np.int64), 0
    while taken < len(rows) and rank < width:
        row, taken = rows[taken], taken + 1
        _sum_coefficients(starts, terms, row, coefficients, start + 8 * new, size)
        count = 0
        for word in range(words):
            held = bits[new + word] & bits[exchanged + word]
            while held:
                listed[np.uint64(count)] = start + (64 * word + trailing_zeros(held)) * size
                held, count = held & held - 1, count + 1
        for offset in range(0, size, LINE):
            total = simd.xor_from(simd.zeros(LINE), start + 8 * new + offset)
            for index in range(count):
                total = simd.xor_from(total, listed[index] + offset)
            simd.store(total, start + 8 * new + offset)

        word = 0
        while word < words and not bits[new + word] & ~bits[exchanged + word]:
            word += 1
        if word == words:
            continue
        bit = trailing_zeros(bits[new + word] & ~bits[exchanged + word])
        pivot = 64 * word + bit
        bits[new + word] ^= 1 << bit
        bits[exchanged + word] |= 1 << bit

        listed[0], count = start + pivot * size, 1  # its own row is still zero
        for index in range(rank):
            holder = columns[index] * words
            listed[np.uint64(count)] = start + 8 * holder
            count += bits[np.uint64(holder + word)] >> bit & 1
        for offset in range(0, size, LINE):
            change = simd.xor_from(simd.zeros(LINE), start + 8 * new + offset)
            for index in range(count):
                simd.store(simd.xor_from(change, listed[index] + offset), listed[index] + offset)
        columns[rank], givers[pivot] = pivot, first_number + row
        rank += 1
    return taken, rank


@subroutine
def solve(bits: Words, row_size: int, inputs: int, outputs: Addresses, size: int) -> int:
    """Compute a core's unknowns from their givers' sums. Returns the number of symbol operations.

    All lie in slabs, and the sums follow each other from the address `inputs`. Each output is its
    own input, and those that its row names.
    """
    width, words = len(outputs), row_size // 8
    slab = np.empty(_TABLES * _TABLE + LINE, np.uint8)
    for table in range(_TABLES):
        simd.store(simd.zeros(_ENTRY), start_of(slab) + table * _TABLE)
    for low in range(0, size, _ENTRY):
        high, tables = low + LINE if low + LINE < size else low, start_of(slab)
        for first in range(0, width, _TABLES * _GROUP):
            count = width - first if width - first < _TABLES * _GROUP else _TABLES * _GROUP
            _tabulate(inputs + first * size, count, size, low, high, tables)
            for row in range(width):
                selection = bits[np.uint64(row * words + (first >> 6))] >> (first & 63)
                so_far = outputs[row] if first else inputs + row * size
                lower = simd.xor_from(simd.zeros(LINE), so_far + low)
                upper = simd.xor_from(simd.zeros(LINE), so_far + high)
                for table in range(_TABLES):
                    entry = selection >> table * _GROUP & (1 << _GROUP) - 1
                    lower = simd.xor_from(lower, tables + table * _TABLE + entry * _ENTRY)
                    upper = simd.xor_from(upper, tables + table * _TABLE + entry * _ENTRY + LINE)
                simd.store(lower, outputs[row] + low)
                simd.store(upper, outputs[row] + high)
    return (width + _GROUP - 1) // _GROUP * (width + (1 << _GROUP) - _GROUP - 1)


@subroutine
def _tabulate(inputs: int, count: int, size: int, low: int, high: int, tables: int) -> None:
    """Fill in every sum of each group of inputs. Entry 0 stays zero."""
    for column in range(count):
        lower = simd.xor_from(simd.zeros(LINE), inputs + column * size + low)
        upper = simd.xor_from(simd.zeros(LINE), inputs + column * size + high)
        table, filled = tables + column // _GROUP * _TABLE, _ENTRY << column % _GROUP
        for entry in range(table, table + filled, _ENTRY):
            simd.store(simd.xor_from(lower, entry), entry + filled)
            simd.store(simd.xor_from(upper, entry + LINE), entry + filled + LINE)
