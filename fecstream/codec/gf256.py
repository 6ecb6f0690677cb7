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

from fecstream.codec import prng, simd
from fecstream.codec.arrays import Addresses, Ids, Indices, Symbols
from fecstream.codec.symbols import LINE, WIDE, Slab, addresses_of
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


_PRODUCTS, _INVERSES = _field_tables()


def suits(k: int, repair: int) -> bool:
    """Whether a block is coded over GF(256). Its cost per symbol is the lesser of the two."""
    return k <= 64 or (repair <= 64 and k + repair <= FIELD_SIZE)


class Gf256:
    """The generator matrix of a block."""

    def __init__(self, k: int, seed: np.uint64) -> None:
        self.k = k
        self.columns = k  # the ids below this have slots of their own
        self._seed = seed

    def rows(self, ids: Ids) -> Coefficients:
        """Each symbol's coefficients on the source, shape (len(ids), k)."""
        rows = np.zeros((len(ids), self.k), np.uint8)
        _fill_rows(self._seed, ids, _INVERSES, rows)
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
    """Solves a block from the symbols `ids`, at least k, and from any that `extend` brings."""

    method: Literal["ML"] = "ML"

    def __init__(self, code: Gf256, ids: Ids) -> None:
        self._code = code
        is_missing = np.ones(code.k, np.bool_)
        is_missing[ids[ids < code.k]] = False
        self._missing = is_missing.nonzero()[0]
        width = len(self._missing)
        self._basis = np.zeros((width + 1, 2 * width), np.uint8)
        self._accepted = np.empty(width, np.int64)  # by their number among the loose symbols
        self._rows = np.empty((width, code.k + width), np.uint8)
        self._rank = self._loose = 0
        self.extend(ids[ids >= code.k])

    @property
    def solved(self) -> bool:
        return self._rank == len(self._missing)

    def extend(self, ids: Ids) -> int:
        """Take loose symbols in turn until the block is solved. Returns how many were taken."""
        rows = self._code.rows(ids)
        accepted = _absorb(rows, self._missing, self._basis, self._rank, _PRODUCTS, _INVERSES)
        new = slice(self._rank, self._rank + len(accepted))
        self._rows[new, : self._code.k] = rows[accepted]
        self._accepted[new] = accepted + self._loose
        self._rank = new.stop
        self._loose += len(ids)
        return int(accepted[-1]) + 1 if self.solved else len(ids)

    def recover(self, placed: Addresses, loose: Addresses, size: int) -> int:
        """Fill in the missing source symbols. Returns the number of symbol operations."""
        k, width = self._code.k, self._rank
        # Take the known source out of each equation, then apply the inverse to what is left.
        self._rows[:, self._missing] = 0
        self._rows[:, k:] = np.identity(width, np.uint8)
        sums = Slab(width, size)
        _multiply(self._rows, np.concatenate((placed, loose[self._accepted])), sums.addresses, size)
        inverse = self._basis[:width, width:].copy()
        _multiply(inverse, sums.addresses, placed[self._missing], size)
        return width * (k + 1)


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
                rows[row, column] = 1 + prng.draw(key, column, np.int64(FIELD_SIZE - 1))


@kernel
def _absorb(
    rows: Coefficients,
    missing: Ids,
    basis: Coefficients,
    rank: int,
    products: Coefficients,
    inverses: Coefficients,
) -> Indices:
    """Gauss-Jordan elimination as in `dense`, on the missing columns. Returns the useful rows."""
    width, first_rank = len(missing), rank
    accepted = np.empty(width - rank, np.uint32)
    new = basis[width]
    for row in range(len(rows)):
        if rank == width:
            break
        for column in range(width):
            new[column], new[width + column] = rows[row, missing[column]], column == rank
        pivot = -1
        for column in range(width):
            if basis[column, column]:
                _add_multiple(new, basis[column], products[new[column]], width + rank)
        for column in range(width - 1, -1, -1):
            pivot = column if new[column] else pivot
        if pivot < 0:
            continue
        rank += 1
        _add_multiple(basis[pivot], new, products[inverses[new[pivot]]], width + rank)
        for other in range(width):
            if other != pivot and basis[other, pivot]:
                _add_multiple(
                    basis[other], basis[pivot], products[basis[other, pivot]], width + rank
                )
        accepted[rank - first_rank - 1] = row
    return accepted[: rank - first_rank]


@subroutine
def _add_multiple(target: Coefficients, row: Coefficients, times: Coefficients, end: int) -> None:
    for column in range(end):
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
