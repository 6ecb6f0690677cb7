"""A dense code over GF(256), for blocks too small for a sparse one.

Repair symbols with ids below 256 are rows of a Cauchy matrix. Every square part of such a matrix is
invertible, so any k of the first 256 symbols give the block: the code is MDS. Later ids have random
rows, which fall short of that about once in 256 blocks. This is wire format: see
docs/codec-format.md.

Payloads are multiplied by Horner's rule over the bits of the coefficients: sum the symbols whose
top bit is set, double, add those with the next bit, and so on. That needs only XOR and doubling,
which every vector unit has, and no table lookups.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fecstream.codec.arithmetic import simd
from fecstream.codec.arithmetic.simd import LINE, WIDE
from fecstream.codec.arithmetic.symbols import addresses_of
from fecstream.codec.arrays import Addresses, Ids, Indices, Symbols, int64
from fecstream.codec.errors import MAX_COUNT
from fecstream.codec.matrices import prng
from fecstream.jit import kernel, subroutine

FIELD_SIZE = 256

Coefficients = NDArray[np.uint8]

_BATCH = 64  # symbols encoded at once, which bounds the scratch memory


def _field_tables() -> tuple[Coefficients, Coefficients]:
    powers = [1]
    while len(powers) < 2 * 255:
        powers.append(powers[-1] << 1 ^ (simd.POLYNOMIAL if powers[-1] & 0x80 else 0))
    power = np.array(powers, np.uint8)
    log = np.zeros(FIELD_SIZE, np.int64)
    log[power[:255]] = np.arange(255)
    products = power[log[:, None] + log]
    products[0] = products[:, 0] = 0
    return products, power[255 - log]


_PRODUCTS, INVERSES = _field_tables()


def most_repair(k: int) -> int:
    """The largest repair count at which k symbols are coded over GF(256). Negative if none is.

    That keeps the lesser of k and repair, which is the cost of a symbol, within 64.
    """
    return MAX_COUNT if k <= 64 else min(64, FIELD_SIZE - k)


class Gf256:
    """The generator matrix of a block."""

    def __init__(self, k: int, seed: np.uint64) -> None:
        self.k = k
        self.columns = k  # the ids below this have slots of their own
        self._seed = seed

    def rows(self, ids: Ids) -> Coefficients:
        """Each symbol's coefficients on the source, shape (len(ids), k)."""
        rows = np.zeros((len(ids), self.k), np.uint8)
        _fill_rows(self._seed, ids, INVERSES, rows)
        return rows

    def encode(self, source: Symbols, first: int, count: int) -> Symbols:
        """The repair symbols with ids `first .. first + count - 1`."""
        size = source.shape[1]
        repair = np.empty((count, size), np.uint8)
        inputs, outputs = addresses_of(source), addresses_of(repair)
        for done in range(0, count, _BATCH):
            ids = np.arange(first + done, first + min(done + _BATCH, count))
            _multiply(self.rows(ids), inputs, outputs[done:], size)
        return repair


class Gf256Solver:
    """Solves a block from the symbols `ids`, at least k, and from any that `extend` brings.

    It takes exchange steps, as `dense` does. Column `c` stands for symbol `givers[c]`: source
    symbol `c` if that came, or else the loose symbol exchanged for it, numbered from k.
    """

    method: Literal["ML"] = "ML"

    def __init__(self, code: Gf256, ids: Ids) -> None:
        self._code = code
        self._givers, loose = _sort_out(ids, code.k)
        self._lacking = code.k - len(ids) + len(loose)
        self._tableau = np.empty((code.k + 1, code.k), np.uint8)
        self._next_giver = code.k
        self.extend(loose)

    @property
    def solved(self) -> bool:
        return self._lacking == 0

    def extend(self, ids: Ids) -> int:
        """Take loose symbols in turn until the block is solved. Returns how many were taken."""
        taken, self._lacking = _exchange(
            self._code.rows(ids),
            self._next_giver,
            self._givers,
            self._lacking,
            self._tableau,
            _PRODUCTS,
            INVERSES,
        )
        self._next_giver += taken
        return taken

    def recover(self, placed: Addresses, loose: Addresses, size: int) -> int:
        """Fill in the missing source symbols. Returns the number of symbol operations."""
        (missing,) = (self._givers >= self._code.k).nonzero()
        inputs = np.concatenate((placed, loose))[self._givers]
        _multiply(self._tableau.take(missing, axis=0), inputs, placed[missing], size)
        return len(missing) * self._code.k


@kernel
def _fill_rows(seed: np.uint64, ids: Ids, inverses: Coefficients, rows: Coefficients) -> None:
    k = rows.shape[1]
    for row in range(len(ids)):
        if ids[row] < k:
            rows[row, ids[row]] = 1
        elif ids[row] < FIELD_SIZE:
            for column in range(k):
                rows[row, column] = inverses[ids[row] ^ column]
        else:
            key = prng.output(seed, prng.FIRST_SYMBOL + ids[row])
            for column in range(k):
                rows[row, column] = 1 + prng.draw(key, column, int64(FIELD_SIZE - 1))


@kernel
def _sort_out(ids: Ids, k: int) -> tuple[Ids, Ids]:
    """Each column's giver, or -1 if its source symbol is missing; and the ids of repair symbols."""
    givers, loose = np.empty(k, np.int64), np.empty(len(ids), np.int64)
    for column in range(k):
        givers[column] = -1
    count = 0
    for symbol_id in ids:
        if symbol_id < k:
            givers[symbol_id] = symbol_id
        else:
            loose[count] = symbol_id
            count += 1
    return givers, loose[:count]


@kernel
def _exchange(
    rows: Coefficients,
    first_giver: int,
    givers: Ids,
    lacking: int,
    tableau: Coefficients,
    products: Coefficients,
    inverses: Coefficients,
) -> tuple[int, int]:
    """Exchange rows for missing columns. Returns the rows taken, and the columns still lacking."""
    k = len(givers)
    new, taken = tableau[k], 0
    while taken < len(rows) and lacking:
        row = rows[taken]
        taken += 1
        for column in range(k):
            new[column] = row[column] if givers[column] < k else 0
        for column in range(k):
            if givers[column] >= k:
                _add_multiple(new, tableau[column], products[row[column]])
        pivot = 0
        while pivot < k and not (givers[pivot] < 0 and new[pivot]):
            pivot += 1
        if pivot == k:
            continue
        divide = products[inverses[new[pivot]]]
        new[pivot] = 1
        for column in range(k):
            tableau[pivot, column] = divide[new[column]]
        for other in range(k):
            if givers[other] >= k:
                factor, tableau[other, pivot] = tableau[other, pivot], 0
                _add_multiple(tableau[other], tableau[pivot], products[factor])
        givers[pivot] = first_giver + taken - 1
        lacking -= 1
    return taken, lacking


@subroutine
def _add_multiple(target: Coefficients, row: Coefficients, times: Coefficients) -> None:
    for column in range(len(row)):
        target[column] ^= times[row[column]]


def _strip_multiplier(width: int) -> Callable[[Addresses, Indices, Indices, Addresses, int], None]:
    @subroutine
    def multiply_strip(
        inputs: Addresses, starts: Indices, terms: Indices, outputs: Addresses, offset: int
    ) -> None:
        for row in range(len(starts) // 8):
            total = simd.zeros(width)
            for plane in range(8 * row, 8 * row + 8):
                total = simd.doubled(total)
                for entry in range(starts[plane], starts[plane + 1]):
                    total = simd.xor_from(total, inputs[terms[entry]] + offset)
            simd.store(total, outputs[row] + offset)

    return multiply_strip


_multiply_wide, _multiply_line, _multiply_byte = map(_strip_multiplier, (WIDE, LINE, 1))


@kernel
def _multiply(matrix: Coefficients, inputs: Addresses, outputs: Addresses, size: int) -> None:
    """Write `matrix` times the inputs at the outputs, strip by strip to stay in the cache."""
    height, width = matrix.shape
    starts = np.zeros(8 * height + 1, np.uint32)
    terms = np.empty(8 * height * width + 1, np.uint32)
    count = 0
    for plane in range(8 * height):
        for column in range(width):
            terms[count] = column
            count += matrix[plane >> 3, column] >> (7 - (plane & 7)) & 1
        starts[plane + 1] = count
    offset = 0
    while offset + WIDE <= size:
        _multiply_wide(inputs, starts, terms, outputs, offset)
        offset += WIDE
    while offset < size and size >= LINE:
        offset = offset if offset + LINE <= size else size - LINE
        _multiply_line(inputs, starts, terms, outputs, offset)
        offset += LINE
    while offset < size:
        _multiply_byte(inputs, starts, terms, outputs, offset)
        offset += 1
