"""A dense code over GF(256), for blocks too small for a sparse one.

Repair symbols with ids below 256 are rows of a Cauchy matrix. Every square part of such a matrix is
invertible, so any k of the first 256 symbols give the block: the code is MDS. Later ids have random
rows, which fall short of that about once in 256 blocks. This is wire format: see
docs/codec-format.md.

Payloads are multiplied by Horner's rule over the bits of the coefficients: sum the symbols whose
top bit is set, double, add those with the next bit, and so on. That needs only XOR and doubling,
which every vector unit has, and no table lookups.
"""

from typing import Literal

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from fecstream.codec.arithmetic import simd, strips
from fecstream.codec.arithmetic.simd import LINE
from fecstream.codec.arithmetic.strips import STRIP
from fecstream.codec.arithmetic.symbols import layout_of, stride_for
from fecstream.codec.arrays import Addresses, Bytes, Ids, Symbols, Words, int64
from fecstream.codec.errors import MAX_COUNT
from fecstream.codec.matrices import prng
from fecstream.jit import kernel, subroutine

FIELD_SIZE = 256

Coefficients = NDArray[np.uint8]

_BATCH = 64  # symbols encoded at once, which bounds the scratch memory
_MISSING, _PLACED = -2, -1
# A byte times this has its bits, from the highest, at the top of each byte, from the lowest.
_SPREAD, _TOP_BITS = np.uint64(0x8040201008040201), np.uint64(0x8080808080808080)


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
        self.seed = seed

    def rows(self, ids: Ids) -> Coefficients:
        """Each symbol's coefficients on the source, shape (len(ids), k)."""
        rows = np.empty((len(ids), self.k), np.uint8)
        _fill_rows(self.seed, ids, INVERSES, rows)
        return rows

    def encode(self, source: Symbols, first: int, count: int) -> Symbols:
        """The repair symbols with ids `first .. first + count - 1`."""
        repair = np.empty((count, source.shape[1]), np.uint8)
        _encode(self.seed, self.k, *layout_of(source), first, INVERSES, repair)
        return repair


class Gf256Solver:
    """Solves a block from the symbols `ids`, at least k, and from any that `extend` brings.

    It takes exchange steps, as `dense` does. Column `c` stands for source symbol `c` if that is
    placed, or else for the loose symbol exchanged for it, which arrived as number `givers[c]`.
    """

    method: Literal["ML"] = "ML"

    def __init__(self, code: Gf256, ids: Ids) -> None:
        self._seed = code.seed
        self._givers = np.empty(code.k, np.int64)
        self._tableau = np.empty((code.k + 2, code.k), np.uint8)
        self._arrived = 0
        self.extend(ids)

    def extend(self, ids: Ids) -> int:
        """Take loose symbols in turn until the block is solved. Returns how many were taken."""
        taken, self.solved = _exchange(
            self._seed, ids, self._arrived, self._givers, self._tableau, _PRODUCTS, INVERSES
        )
        self._arrived += taken
        return taken

    def recover(self, addresses: Addresses, block: int, size: int) -> int:
        """Fill in the missing source symbols. Returns the number of symbol operations."""
        return _recover(self._givers, self._tableau, addresses, block, stride_for(size), size)


@subroutine
def _fill_row(
    seed: np.uint64, symbol_id: int, inverses: Coefficients, rows: Coefficients, row: int
) -> None:
    k = rows.shape[1]
    if symbol_id < k:
        for column in range(k):
            rows[row, column] = column == symbol_id
    elif symbol_id < FIELD_SIZE:
        for column in range(k):
            rows[row, column] = inverses[np.uint8(symbol_id ^ column)]
    else:
        key = prng.output(seed, prng.FIRST_SYMBOL + symbol_id)
        for column in range(k):
            rows[row, column] = 1 + prng.draw(key, column, int64(FIELD_SIZE - 1))


@kernel
def _fill_rows(seed: np.uint64, ids: Ids, inverses: Coefficients, rows: Coefficients) -> None:
    for row in range(len(ids)):
        _fill_row(seed, ids[row], inverses, rows, row)


@kernel
def _encode(
    seed: np.uint64,
    k: int,
    first_row: Bytes,
    stride: int,
    first: int,
    inverses: Coefficients,
    repair: Symbols,
) -> None:
    count, size = repair.shape
    inputs, outputs = np.empty(k, np.int64), np.empty(_BATCH, np.int64)
    for column in range(k):
        inputs[column] = int64(first_row.ctypes.data) + column * stride
    rows = np.empty((count if count < _BATCH else _BATCH, k), np.uint8)
    for done in range(0, count, _BATCH):
        height = count - done if count - done < _BATCH else _BATCH
        for row in range(height):
            _fill_row(seed, first + done + row, inverses, rows, row)
            outputs[row] = int64(repair.ctypes.data) + (done + row) * size
        _multiply(rows, height, inputs, outputs, size)


@kernel
def _exchange(
    seed: np.uint64,
    ids: Ids,
    arrived: int,
    givers: Ids,
    tableau: Coefficients,
    products: Coefficients,
    inverses: Coefficients,
) -> tuple[int, bool]:
    """Exchange symbols for missing columns. Returns how many were taken, and whether that is all.

    The first call places the source symbols among `ids`.
    """
    k = len(givers)
    if not arrived:
        for column in range(k):
            givers[column] = _MISSING
        for index in range(len(ids)):
            if ids[index] < k:
                givers[ids[index]] = _PLACED
    lacking = taken = 0
    for column in range(k):
        lacking += givers[column] == _MISSING
    given, new = k, k + 1  # two more rows of the tableau
    while taken < len(ids) and lacking:
        symbol_id, taken = ids[taken], taken + 1
        if symbol_id < k and givers[symbol_id] == _PLACED:
            continue
        _fill_row(seed, symbol_id, inverses, tableau, given)
        for column in range(k):
            tableau[new, column] = tableau[given, column] if givers[column] < 0 else 0
        for column in range(k):
            if givers[column] >= 0:
                _add_multiple(tableau, new, column, products, tableau[given, column])
        pivot = int64(0)
        while pivot < k and not (givers[pivot] == _MISSING and tableau[new, pivot]):
            pivot += 1
        if pivot == k:
            continue
        inverse, tableau[new, pivot] = inverses[tableau[new, pivot]], 1
        for column in range(k):
            tableau[pivot, column] = products[inverse, tableau[new, column]]
        for other in range(k):
            if givers[other] >= 0:
                factor, tableau[other, pivot] = tableau[other, pivot], 0
                _add_multiple(tableau, other, pivot, products, factor)
        givers[pivot] = arrived + taken - 1
        lacking -= 1
    return taken, lacking == 0


@subroutine
def _add_multiple(
    rows: Coefficients, target: int, row: int, products: Coefficients, factor: np.uint8
) -> None:
    for column in range(rows.shape[1]):
        rows[target, column] ^= products[factor, rows[row, column]]


@kernel
def _recover(
    givers: Ids, tableau: Coefficients, addresses: Addresses, block: int, stride: int, size: int
) -> int:
    k, height = len(givers), int64(0)
    inputs, outputs = np.empty(k, np.int64), np.empty(k, np.int64)
    for missing in range(k):
        inputs[missing] = outputs[height] = block + missing * stride
        if givers[missing] >= 0:
            inputs[missing] = addresses[givers[missing]]
            for column in range(k):
                tableau[height, column] = tableau[missing, column]
            height += 1
    _multiply(tableau, height, inputs, outputs, size)
    return height * k


@subroutine
def _multiply(
    matrix: Coefficients, height: int, inputs: Addresses, outputs: Addresses, size: int
) -> None:
    """Write `height` rows times the inputs at the outputs, strip by strip to stay in the cache."""
    words = (len(inputs) + 63) >> 6
    planes = _split_into_planes(matrix, height, words)
    if size < LINE:
        _multiply_bytes(planes, height, words, inputs, outputs, size)
        return
    for offset in range(0, size, STRIP):
        offsets = strips.offsets_from(offset, size)
        for row in range(height):
            total = strips.zeros()
            for plane in range(8 * row, 8 * row + 8):
                total = strips.doubled(total)
                for word in range(words):
                    columns = planes[np.uint64(plane * words + word)]
                    while columns:
                        address = inputs[np.uint64(64 * word + trailing_zeros(columns))]
                        total = strips.xor_from(total, address, offsets)
                        columns &= columns - 1
            strips.store(total, outputs[row], offsets)


@subroutine
def _split_into_planes(matrix: Coefficients, height: int, words: int) -> Words:
    """Eight rows of bits for each row of coefficients: first their top bits, and so on down."""
    width, planes = matrix.shape[1], np.zeros(8 * height * words, np.int64)
    for row in range(height):
        for first in range(0, width, 8):
            square = np.uint64(0)  # byte p holds plane p of these eight columns
            for column in range(first, first + 8 if first + 8 < width else width):
                spread = matrix[row, column] * _SPREAD & _TOP_BITS
                square |= spread >> np.uint64(7 - (column & 7))
            for plane in range(8):
                bits = int64(square) >> 8 * plane & 0xFF
                planes[np.uint64((8 * row + plane) * words + (first >> 6))] |= bits << (first & 63)
    return planes


@subroutine
def _multiply_bytes(
    planes: Words, height: int, words: int, inputs: Addresses, outputs: Addresses, size: int
) -> None:
    for place in range(height * size):
        row, offset, total = place // size, place % size, simd.zeros(1)
        for plane in range(8 * row, 8 * row + 8):
            total = simd.doubled(total)
            for column in range(len(inputs)):
                if planes[plane * words + (column >> 6)] >> (column & 63) & 1:
                    total = simd.xor_from(total, inputs[column] + offset)
        simd.store(total, outputs[row] + offset)
