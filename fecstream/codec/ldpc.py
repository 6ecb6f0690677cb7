"""The binary code of one block: its band matrix, and the fountain that follows it.

The first repair symbols are the parity symbols of H. Every later id is a fountain symbol: the XOR
of a few source symbols and a few parity symbols of a second band matrix, the precode, which are
never sent. A precode symbol sums a long stretch of source, so a fountain symbol is useful however
little is missing, and yet each equation stays short and inside the band. Fountain symbols are
independent of each other, so what they cost does not depend on which of them arrive.

Equations name *slots*: first the source and parity symbols by id, then the precode's symbols, and
then the *loose* symbols, those that are not columns of either matrix.
"""

import functools
import math

import numpy as np

from fecstream.codec import prng
from fecstream.codec.arrays import Ids, Indices, Sparse, Symbols
from fecstream.codec.matrix import Shape, parity_checks, tuned_shape
from fecstream.codec.symbols import Slab, addresses_of, sum_rows
from fecstream.jit import kernel, subroutine

SOURCE_TERMS, PRECODE_TERMS = 5, 3  # in each fountain symbol


class Ldpc:
    """The equations of a block. Each matrix is built when first needed."""

    def __init__(self, k: int, shape: Shape, seed: np.uint64) -> None:
        self.k = k
        self.shape = shape
        self.columns = k + shape.rows  # of H: the ids below this have slots of their own
        self._seed = seed
        self._precode_shape = tuned_shape(k, max(k // 4, 64))
        self.first_loose = self.columns + self._precode_shape.rows
        # A band leaves a core of a few sqrt(k) unknowns. Without one it is a share of k.
        banded = shape.single_chain
        self.max_core = min(k, 8192) if banded else min(k, 16384)

    @functools.cached_property
    def source_ids(self) -> Indices:
        """The symbol in each source column. Scattered, so a burst is spread along the band."""
        return prng.shuffled(self._seed, prng.SOURCE_ORDER, self.k)

    @functools.cached_property
    def parity_ids(self) -> Indices:
        """The symbol that each row of H defines, scattered likewise."""
        return prng.shuffled(self._seed, prng.REPAIR_ORDER, self.shape.rows) + np.uint32(self.k)

    @functools.cached_property
    def checks(self) -> Sparse:
        return parity_checks(
            self.shape, self._seed, prng.BASE_MATRIX, self.source_ids, self.parity_ids
        )

    @functools.cached_property
    def precode(self) -> Sparse:
        slots = np.arange(self.columns, self.first_loose, dtype=np.uint32)
        return parity_checks(
            self._precode_shape, self._seed, prng.PRECODE_BASE_MATRIX, self.source_ids, slots
        )

    def equations(self, ids: Ids, first_slot: int) -> Sparse:
        """For each id, the equation that ties a loose copy of it to the matrices' columns.

        The copies take consecutive slots from `first_slot`.
        """
        height = self._precode_shape.rows
        windows = self._window(self.k), self._window(height)
        return Sparse(
            *_tie(self._seed, ids, first_slot, self.source_ids, self.columns, height, *windows)
        )

    def encode(self, source: Symbols, first: int, count: int) -> Symbols:
        """The repair symbols with ids `first .. first + count - 1`."""
        size = source.shape[1]
        end = first + count
        repair = np.empty((count, size), np.uint8)
        wanted = addresses_of(repair)
        table = np.zeros(self.first_loose, np.int64)
        table[: self.k] = addresses_of(source)
        parities = max(min(end, self.columns) - first, 0)
        if parities:
            unwanted = Slab(self.shape.rows - parities, size)
            before = first - self.k
            table[self.k : first] = unwanted.addresses[:before]
            table[first : first + parities] = wanted[:parities]
            table[first + parities : self.columns] = unwanted.addresses[before:]
            sum_rows(self.checks, self.checks.every_row(), table, table[self.parity_ids], size)
        if parities < count:
            precode = Slab(self._precode_shape.rows, size)
            table[self.columns :] = precode.addresses
            sum_rows(self.precode, self.precode.every_row(), table, precode.addresses, size)
            fountain = self.equations(np.arange(first + parities, end), self.first_loose)
            table = np.concatenate((table, wanted[parities:]))
            sum_rows(fountain, fountain.every_row(), table, wanted[parities:], size)
        return repair

    def _window(self, count: int) -> int:
        """How many of `count` symbols round the band lie within a fountain symbol's reach."""
        reach = min(8 * math.isqrt(self.k), self.k)
        return max(count * reach // self.k, 1)


@kernel
def _tie(
    seed: np.uint64,
    ids: Ids,
    first_slot: int,
    source_ids: Indices,
    columns: int,
    precode_rows: int,
    source_window: int,
    precode_window: int,
) -> tuple[Indices, Indices]:
    k = len(source_ids)
    starts = np.zeros(len(ids) + 1, np.uint32)
    terms = np.empty(len(ids) * (1 + SOURCE_TERMS + PRECODE_TERMS), np.uint32)
    end = 0
    for index in range(len(ids)):
        terms[end] = first_slot + index
        end += 1
        if ids[index] < columns:
            terms[end] = ids[index]
            end += 1
        else:
            key = prng.output(seed, prng.FIRST_SYMBOL + ids[index])
            for term in range(SOURCE_TERMS):
                column = _pick(key, 1 + term, term, SOURCE_TERMS, source_window, k)
                if column >= 0:
                    terms[end] = source_ids[column]
                    end += 1
            for term in range(PRECODE_TERMS):
                number = 1 + SOURCE_TERMS + term
                row = _pick(key, number, term, PRECODE_TERMS, precode_window, precode_rows)
                terms[end] = columns + row
                end += 1
        starts[index + 1] = end
    return starts, terms[:end]


@subroutine
def _pick(key: np.uint64, number: int, part: int, parts: int, window: int, count: int) -> int:
    """Draw from one part of the symbol's window, so no two picks are alike. -1 if it is empty."""
    low, high = part * window // parts, (part + 1) * window // parts
    if low == high:
        return -1
    place = prng.draw(key, np.int64(0), count) + low + prng.draw(key, number, high - low)
    return place - count if place >= count else place
