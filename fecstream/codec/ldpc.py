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
from fecstream.codec.arrays import Addresses, Flags, Ids, Indices, Symbols, int64
from fecstream.codec.matrix import Shape, parity_checks, tuned_shape
from fecstream.codec.sparse import Sparse
from fecstream.codec.symbols import Slab, addresses_of, sum_rows
from fecstream.jit import kernel, subroutine

# A fountain symbol sums this many precode symbols, and from one to this many source symbols. If
# the latter were always even, a block of equal symbols could look just like a block of zeros.
_TERMS = 3


class Ldpc:
    """The equations of a block. Each matrix is built when first needed."""

    def __init__(self, k: int, shape: Shape, seed: np.uint64) -> None:
        self.k = k
        self.shape = shape
        self.columns = k + shape.rows  # of H: the ids below this have slots of their own
        self._seed = seed
        self._precode_shape = tuned_shape(max(k, 64), max(k // 4, 64))
        self.first_loose = self.columns + self._precode_shape.rows
        # Real losses leave the default code a core of at most about 17 sqrt(k) unknowns.
        self.max_core = 24 * math.isqrt(k) + 256 if shape.single_chain else 16384

    @functools.cached_property
    def source_ids(self) -> Indices:
        """The symbol in each source column. Scattered, so a burst is spread along the band."""
        return prng.shuffled(self._seed, prng.SOURCE_ORDER, self.k)

    @functools.cached_property
    def parity_ids(self) -> Indices:
        """The symbol that each row of H defines. Any run of ids cuts the chain into even parts."""
        return prng.spread(self._seed, prng.REPAIR_ORDER, self.k, self.shape.rows)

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
        return self._tie(ids, first_slot)[0]

    def system(self, ids: Ids, with_precode: bool) -> tuple[Sparse, Flags]:
        """The equations that `ids` pose, in band order, and which slots they leave unknown.

        Fountain symbols take the first loose slots, and need the precode.
        """
        if not with_precode:
            unknown = np.zeros(self.first_loose, np.bool_)
            unknown[: self.columns] = True
            unknown[ids] = False
            return self.checks, unknown
        fountain, columns = self._tie(ids[ids >= self.columns], self.first_loose)
        matrices = self.checks, self.precode
        places = [matrix.every_row() / max(matrix.height, 1) for matrix in matrices]
        order = np.concatenate((*places, columns / self.k)).argsort(kind="stable").astype(np.uint32)
        unknown = np.ones(self.first_loose + fountain.height, np.bool_)
        equations = self.checks.above(self.precode).above(fountain).select(order, unknown)
        unknown[ids[ids < self.columns]] = unknown[self.first_loose :] = False
        return equations, unknown

    def pseudo_band_columns(self) -> Ids:
        """The slots of the matrices' columns, in the order that shows the band."""
        block_rows, _, expansion, *_ = self.shape
        places = np.empty(self.first_loose)
        places[self.source_ids] = np.arange(self.k) * expansion // self.k / expansion
        places[self.parity_ids] = np.arange(self.shape.rows) // max(block_rows, 1) / expansion
        places[self.columns :] = np.linspace(0, 1, self.first_loose - self.columns, endpoint=False)
        slots: Ids = np.concatenate(
            (self.source_ids, self.parity_ids, np.arange(self.columns, len(places)))
        )
        return slots[places[slots].argsort(kind="stable")]

    def encode(self, source: Symbols, first: int, count: int) -> Symbols:
        """The repair symbols with ids `first .. first + count - 1`."""
        size = source.shape[1]
        repair = Slab(count, size, packed=True)
        table, targets = addresses_of(source), repair.addresses
        parities = min(max(self.columns - first, 0), count)
        if parities:
            self._encode_parity(table, first, targets[:parities], size)
        if parities < count:
            self._encode_fountain(table, first + parities, targets[parities:], size)
        return repair.view(count, size)

    def _encode_parity(self, source: Addresses, first: int, targets: Addresses, size: int) -> None:
        # Each parity symbol builds on an earlier one, so those not asked for are computed too.
        if len(targets) < self.shape.rows:
            others, before = Slab(self.shape.rows - len(targets), size), first - self.k
            targets = np.concatenate(
                (others.addresses[:before], targets, others.addresses[before:])
            )
        table = np.concatenate((source, targets))
        sum_rows(self.checks, self.checks.every_row(), table, table.take(self.parity_ids), size)

    def _encode_fountain(
        self, source: Addresses, first: int, targets: Addresses, size: int
    ) -> None:
        precode = Slab(self._precode_shape.rows, size)
        no_parity = np.zeros(self.shape.rows, np.int64)
        table = np.concatenate((source, no_parity, precode.addresses, targets))
        sum_rows(self.precode, self.precode.every_row(), table, precode.addresses, size)
        fountain = self.equations(np.arange(first, first + len(targets)), self.first_loose)
        sum_rows(fountain, fountain.every_row(), table, targets, size)

    def _tie(self, ids: Ids, first_slot: int) -> tuple[Sparse, Indices]:
        reach = min(8 * math.isqrt(self.k), self.k)
        starts, terms, places = _tie(
            self._seed, ids, first_slot, self.source_ids, self.columns, self.first_loose, reach
        )
        return Sparse(starts, terms), places


@kernel
def _tie(
    seed: np.uint64,
    ids: Ids,
    first_slot: int,
    source_ids: Indices,
    columns: int,
    first_loose: int,
    reach: int,
) -> tuple[Indices, Indices, Indices]:
    """The equations of `ids`, and the source column where each fountain symbol's window starts."""
    k, precode_rows = len(source_ids), first_loose - columns
    starts = np.zeros(len(ids) + 1, np.uint32)
    places = np.zeros(len(ids), np.uint32)
    terms = np.empty(len(ids) * (1 + 2 * _TERMS), np.uint32)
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
            for term in range(_TERMS):
                window = reach * precode_rows // k
                row = _pick(key, 2 + term, term, int64(_TERMS), window, precode_rows)
                terms[end + term] = columns + row
            end += _TERMS
            source_terms = 1 + prng.draw(key, int64(1), _TERMS if k > _TERMS else k)
            for term in range(source_terms):
                column = _pick(key, 2 + _TERMS + term, term, source_terms, reach, k)
                terms[end + term] = source_ids[column]
            end += source_terms
        starts[index + 1] = end
    return starts, terms[:end], places


@subroutine
def _pick(key: np.uint64, number: int, part: int, parts: int, window: int, count: int) -> int:
    """Draw from one part of the symbol's window on a ring of `count`, so no two picks are alike."""
    low, high = part * window // parts, (part + 1) * window // parts
    return (prng.draw(key, int64(0), count) + low + prng.draw(key, number, high - low)) % count
