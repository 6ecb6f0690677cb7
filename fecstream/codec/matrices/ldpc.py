"""The binary code of one block: its band matrix, and the fountain that follows it.

The first repair symbols are the parity symbols of H. Every later id is a fountain symbol: the XOR
of a few source symbols and a few parity symbols of a second band matrix, the precode, which are
never sent. A precode symbol sums a long stretch of source, so a fountain symbol is useful however
little is missing, and yet each equation stays short and inside the band. Fountain symbols are
independent of each other, so what they cost does not depend on which of them arrive.
If the first round ends in fountain symbols, its last ones are wide, as the last rows of H are.

Equations name *slots*: first the source and parity symbols by id, then the precode's symbols, and
then the *loose* symbols, those that are not columns of either matrix.
"""

import math

import numpy as np

from fecstream.codec.arrays import Addresses, Flags, Ids, Indices, Symbols, int64
from fecstream.codec.matrices import prng
from fecstream.codec.matrices.encoding import encode_parity, encode_rows
from fecstream.codec.matrices.matrix import (
    Matrix,
    MatrixShape,
    build,
    build_precode,
    draw_orders,
    precode_shape,
)
from fecstream.codec.matrices.rows import WIDE_ROWS_PER_TERM
from fecstream.codec.matrices.sparse import Sparse
from fecstream.jit import kernel

# A fountain symbol sums this many precode symbols, and from one to this many source symbols. If
# the latter were always even, a block of equal symbols could look just like a block of zeros.
_TERMS = 3


class Ldpc:
    """The equations of a block. Each matrix is built when first needed."""

    def __init__(self, k: int, repair: int, shape: MatrixShape, seed: np.uint64) -> None:
        self.k = k
        self.shape = shape
        self.columns = k + shape.rows  # of H: the ids below this have slots of their own
        self.first_loose = self.columns + precode_shape(k).rows
        self._seed = seed
        self._matrix: Matrix | None = None
        self._source_ids: Indices | None = None
        self._precode: Sparse | None = None
        self._round_end = k + repair

    @property
    def max_core(self) -> int:
        """Real losses leave the default code a core of at most about 21 sqrt(k) unknowns."""
        return 24 * math.isqrt(self.k) + 256 if self.shape.single_chain else 16384

    @property
    def matrix(self) -> Matrix:
        if self._matrix is None:
            self._matrix = build(self.shape, self._seed, self.k)
            self._source_ids = self._matrix.source_ids
        return self._matrix

    @property
    def source_ids(self) -> Indices:
        """The symbol in each source column, which is all that the fountain needs of H."""
        if self._source_ids is None:
            self._source_ids = draw_orders(self.shape, self._seed, self.k)[0]
        return self._source_ids

    @property
    def precode(self) -> Sparse:
        if self._precode is None:
            self._precode = build_precode(
                precode_shape(self.k), self._seed, self.source_ids, self.columns
            )
        return self._precode

    def equations(self, ids: Ids, first_slot: int) -> Sparse:
        """For each id, the equation that ties a loose copy of it to the matrices' columns.

        The copies take consecutive slots from `first_slot`.
        """
        return self._tie(ids, first_slot)[0]

    def system(self, ids: Ids, with_precode: bool) -> tuple[Sparse, Flags]:
        """The equations that `ids` pose, in band order, and which slots they leave unknown.

        Fountain symbols take the first loose slots, and need the precode.
        """
        checks = self.matrix.checks
        if not with_precode:
            unknown = np.zeros(self.first_loose, np.bool_)
            unknown[: self.columns] = True
            unknown[ids] = False
            return checks, unknown
        fountain, columns = self._tie(ids[ids >= self.columns], self.first_loose)
        matrices = checks, self.precode
        places = [matrix.every_row() / max(matrix.height, 1) for matrix in matrices]
        order = np.concatenate((*places, columns / self.k)).argsort(kind="stable").astype(np.uint32)
        unknown = np.ones(self.first_loose + fountain.height, np.bool_)
        equations = checks.above(self.precode).above(fountain).select(order, unknown)
        unknown[ids[ids < self.columns]] = unknown[self.first_loose :] = False
        return equations, unknown

    def locate(
        self, ids: Ids, addresses: Addresses, block: int, stride: int, slots: int
    ) -> tuple[Addresses, int]:
        """The address of each slot's symbol, or 0; and how many source symbols have one.

        The `addresses` beyond `ids` are of loose symbols.
        """
        table, bounds = np.zeros(slots, np.int64), (self.k, self.columns, self.first_loose)
        return table, _locate(ids, addresses, *bounds, block, stride, table)

    def pseudo_band_columns(self) -> Ids:
        """The slots of the matrices' columns, in the order that shows the band."""
        block_rows, _, expansion, *_ = self.shape
        source_ids, parity_ids, _ = self.matrix
        places = np.empty(self.first_loose)
        places[source_ids] = np.arange(self.k) * expansion // self.k / expansion
        places[parity_ids] = np.arange(self.shape.rows) // max(block_rows, 1) / expansion
        places[self.columns :] = np.linspace(0, 1, self.first_loose - self.columns, endpoint=False)
        slots: Ids = np.concatenate((source_ids, parity_ids, np.arange(self.columns, len(places))))
        return slots[places[slots].argsort(kind="stable")]

    def encode(self, source: Symbols, first: int, count: int) -> Symbols:
        """The repair symbols with ids `first .. first + count - 1`."""
        repair = np.empty((count, source.shape[1]), np.uint8)
        parities = min(max(self.columns - first, 0), count)
        if parities:
            encode_parity(self.shape, self._seed, source, first, repair[:parities])
        if parities < count:
            fountain = self.equations(np.arange(first + parities, first + count), self.first_loose)
            encode_rows(self.precode.above(fountain), self.columns, source, repair[parities:])
        return repair

    def _tie(self, ids: Ids, first_slot: int) -> tuple[Sparse, Indices]:
        reach = min(8 * math.isqrt(self.k), self.k)
        precode = self.columns, self.first_loose
        wide = self._round_end - self.shape.wide_rows, self._round_end
        starts, terms, places = _tie(
            self._seed, ids, first_slot, self.source_ids, precode, wide, reach
        )
        return Sparse(starts, terms), places


@kernel
def _locate(
    ids: Ids,
    addresses: Addresses,
    k: int,
    columns: int,
    loose: int,
    block: int,
    stride: int,
    table: Addresses,
) -> int:
    sources = 0
    for index in range(len(addresses)):
        if index < len(ids) and ids[index] < columns:
            slot = ids[index]
            table[slot] = block + slot * stride if slot < k else addresses[index]
            sources += slot < k
        elif loose < len(table):
            table[loose] = addresses[index]
            loose += 1
    return sources


@kernel
def _tie(
    seed: np.uint64,
    ids: Ids,
    first_slot: int,
    source_ids: Indices,
    precode: tuple[int, int],
    wide: tuple[int, int],
    reach: int,
) -> tuple[Indices, Indices, Indices]:
    """The equations of `ids`, and the source column where each fountain symbol's window starts.

    `precode` is the range of the precode's slots, and `wide` that of the wide symbols' ids.
    """
    k, columns, precode_rows = len(source_ids), precode[0], precode[1] - precode[0]
    wide_terms, wide_count = (wide[1] - wide[0]) // WIDE_ROWS_PER_TERM, 0
    for symbol_id in ids:
        wide_count += wide[0] <= symbol_id < wide[1]
    starts = np.zeros(len(ids) + 1, np.uint32)
    places = np.zeros(len(ids), np.uint32)
    terms = np.empty(len(ids) * (1 + 2 * _TERMS) + wide_count * wide_terms, np.uint32)
    end = 0
    for index in range(len(ids)):
        terms[end] = first_slot + index
        end += 1
        if ids[index] < columns:
            terms[end] = ids[index]
            end += 1
        else:
            key = prng.output(seed, prng.FIRST_SYMBOL + ids[index])
            places[index] = prng.draw(key, int64(0), k)
            precode_terms, window = _TERMS, reach * precode_rows // k
            if wide[0] <= ids[index] < wide[1]:
                precode_terms, window = _TERMS + wide_terms, precode_rows
            for term in range(precode_terms):
                row = prng.pick(key, 2 + _TERMS + term, term, precode_terms, window, precode_rows)
                terms[end + term] = columns + row
            end += precode_terms
            source_terms = 1 + prng.draw(key, int64(1), _TERMS if k > _TERMS else k)
            for term in range(source_terms):
                column = prng.pick(key, 2 + term, term, source_terms, reach, k)
                terms[end + term] = source_ids[column]
            end += source_terms
        starts[index + 1] = end
    return starts, terms[:end], places
