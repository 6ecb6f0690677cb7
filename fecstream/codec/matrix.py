"""The parity-check matrix H of a quasi-cyclic repeat-accumulate code, in band order.

H is a small base matrix of `a` by `b` entries, each expanded into a z-by-z block: zero, or the
identity shifted by at most M places. Number the rows and columns by their position y inside their
block first, and by their block second. A row at position y then meets only columns at positions y
to y + M (mod z), so the ones of H gather in a band that wraps round at the corner. With M near
sqrt(z) the band is wide enough to code well and narrow enough to solve cheaply. The codec builds H
directly in that order. On the parity side each row also holds its own repair symbol and an earlier
one, so a pass down the rows encodes.

A burst can take all the repair but its last few symbols. So few equations would each meet only the
losses in their own stretch of the band. The default code's last rows are therefore *wide*: they
also hold repair symbols from all along the chain. This is wire format: see docs/codec-format.md.
"""

import functools
import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream.codec import prng
from fecstream.codec.arrays import Indices, int64
from fecstream.codec.errors import check_integer
from fecstream.codec.sparse import Sparse, push_front
from fecstream.jit import kernel, subroutine

Ensemble = Literal["band", "unconstrained", "constant-band", "protograph"]

CONSTANT_BAND_SHIFT = 42
WIDE_ROWS_PER_TERM = 4  # a narrower band takes more wide rows, and more terms in each
_MAX_PAPER_ROWS = 2**20


class Shape(NamedTuple):
    """All that fixes a matrix, but for k and the seed."""

    block_rows: int  # a
    degree: int  # ones in each source column
    expansion: int  # z
    max_shift: int  # M
    circulant: bool = True  # or else each block is a random permutation
    single_chain: bool = True  # or else the paper's staircase of blocks
    wide_rows: int = 0

    @property
    def rows(self) -> int:
        return self.block_rows * self.expansion


PlainShape = tuple[Any, ...]
"""A shape's fields. Kernels take it so, because numba is slow to recognise a named tuple."""


@functools.lru_cache(256)
def tuned_shape(k: int, repair: int) -> Shape:
    """The default code's matrix. It stops at k rows, since a matrix of lower rate codes poorly."""
    shape = _band_shape(k, min(repair, k))
    return shape._replace(wide_rows=math.isqrt(shape.rows))


@functools.lru_cache(256)
def precode_shape(k: int) -> Shape:
    """The matrix behind the fountain symbols."""
    return _band_shape(k, max(k // 4, 64))


def _band_shape(k: int, rows: int) -> Shape:
    """Each block column skips one block row, or all block rows would sum to the same equation."""
    if rows < 256:  # circulants this small would repeat columns: draw each column freely
        return Shape(rows, min(rows, rows // 2 | 1, 11), 1, 0)
    degree = 9 if rows < 768 or 5 * rows > 3 * k else 7
    expansion = -(-rows // (degree + 1))
    max_shift = min(max(math.isqrt(9 * expansion), 63), expansion - 1)
    return Shape(degree + 1, degree, expansion, max_shift)


def paper_shape(repair: int, degree: int, ensemble: Ensemble, band_constant: float) -> Shape:
    """One of the paper's four ensembles: a full base matrix of `degree` rows."""
    if repair == 0:
        return Shape(0, 0, 1, 0)
    expansion = -(-min(repair, _MAX_PAPER_ROWS) // degree)
    widest = {
        "band": int(band_constant * math.sqrt(expansion)),
        "constant-band": CONSTANT_BAND_SHIFT,
    }.get(ensemble, expansion)
    max_shift = min(widest, expansion - 1)
    return Shape(degree, degree, expansion, max_shift, ensemble != "protograph", False)


def pseudo_band_order(blocks: int, expansion: int) -> NDArray[np.int64]:
    """The paper's permutation of the rows, or of the columns, of any quasi-cyclic matrix.

    If H expands an `a` by `b` base matrix by `z`, its pseudo-band form is
    `H[pseudo_band_order(a, z)][:, pseudo_band_order(b, z)]`.
    """
    blocks = check_integer("blocks", blocks, 1, 2**24)
    expansion = check_integer("expansion", expansion, 1, 2**24 // blocks)
    return np.arange(blocks * expansion, dtype=np.int64).reshape(blocks, expansion).T.ravel()


class Matrix(NamedTuple):
    """H, and which symbol each of its columns stands for."""

    source_ids: Indices  # the symbol in each source column
    parity_ids: Indices  # the symbol that each row defines
    checks: Sparse  # the rows, in band order


def build(shape: Shape, seed: np.uint64, k: int) -> Matrix:
    source_ids, parity_ids, starts, terms = draw_matrix(seed, k, tuple(shape))
    return Matrix(source_ids, parity_ids, Sparse(starts, terms))


def build_precode(shape: Shape, seed: np.uint64, source_ids: Indices, first_slot: int) -> Sparse:
    """Another chain over the same source columns. Row `r` defines slot `first_slot + r`."""
    slots = np.arange(first_slot, first_slot + shape.rows, dtype=np.uint32)
    rows = _list_rows(seed, prng.PRECODE_BASE_MATRIX, len(source_ids), *shape[:4])
    return Sparse(*_gather_rows(seed, rows, shape.degree, source_ids, slots, 1, 0))


@kernel
def draw_matrix(
    seed: np.uint64, k: int, shape: PlainShape
) -> tuple[Indices, Indices, Indices, Indices]:
    """The arrays of a `Matrix`."""
    block_rows, degree, expansion, max_shift, circulant, single_chain, wide_rows = shape
    has_room = single_chain and expansion > 1 and (block_rows + 1) * expansion <= k
    source_ids = _scatter(seed, k, expansion, block_rows + 1 if has_room else 0)
    parity_ids = prng.spread(seed, int64(prng.REPAIR_ORDER), k, block_rows * expansion, wide_rows)
    if circulant or expansion == 1:
        stream = int64(prng.BASE_MATRIX)
        rows = _list_rows(seed, stream, k, block_rows, degree, expansion, max_shift)
    else:
        rows = _list_permuted_rows(seed, k, degree, expansion)
    period = 1 if single_chain or not degree else degree
    starts, terms = _gather_rows(seed, rows, degree, source_ids, parity_ids, period, wide_rows)
    return source_ids, parity_ids, starts, terms


@subroutine
def _scatter(seed: np.uint64, k: int, expansion: int, last_blocks: int) -> Indices:
    """Shuffle the source symbols over the columns, so that a burst is spread along the band.

    A burst that reaches the repair has taken the last source symbols. Those are kept to the first
    `last_blocks` block columns, where they meet every row alike and waste none. That is one block
    column more than a burst can fill, because whole circulants may be far short of full rank.
    """
    split = k - last_blocks * expansion
    early = prng.shuffled(seed, int64(prng.SOURCE_ORDER), split)
    late = prng.shuffled(seed, int64(prng.LAST_SOURCE_ORDER), k - split)
    order, first = np.empty(k, np.uint32), 0
    for position in range(expansion):
        end = ((position + 1) * k + expansion - 1) // expansion
        for block in range(last_blocks):
            order[first + block] = split + late[position * last_blocks + block]
        for column in range(first + last_blocks, end):
            order[column] = early[column - (position + 1) * last_blocks]
        first = end
    return order


@subroutine
def _deal_rows(seed: np.uint64, stream: int, k: int, height: int, degree: int) -> Indices:
    """List `degree` distinct rows for each source column, drawn freely."""
    key = prng.output(seed, stream)
    rows, deck = np.empty(k * degree, np.uint32), np.empty(height, np.uint32)
    for row in range(height):
        deck[row] = row
    for column in range(k):
        for dealt in range(degree):
            entry = column * degree + dealt
            card = dealt + prng.draw(key, entry, height - dealt)
            deck[dealt], deck[card] = deck[card], deck[dealt]
            rows[entry] = deck[dealt]
    return rows


@kernel
def _list_rows(
    seed: np.uint64,
    stream: int,
    k: int,
    block_rows: int,
    degree: int,
    expansion: int,
    max_shift: int,
) -> Indices:
    """Draw the base matrix, and list the `degree` rows of each source column.

    When z does not divide k, the last block column has gaps. They are spread evenly, or one
    stretch of the band would have more to protect than the rest.
    """
    if expansion == 1:
        return _deal_rows(seed, stream, k, block_rows, degree)
    key, height = prng.output(seed, stream), block_rows * expansion
    at_start = np.empty((k + expansion - 1) // expansion * degree, np.uint32)  # for position 0
    for entry in range(len(at_start)):
        block_row = (entry // degree + entry % degree) % block_rows
        shift = prng.draw(key, entry, max_shift + 1)
        at_start[entry] = -shift % expansion * block_rows + block_row

    rows = np.empty(k * degree, np.uint32)
    first = 0
    for position in range(expansion):
        end = ((position + 1) * k + expansion - 1) // expansion
        here = rows[first * degree : end * degree]
        for entry in range(len(here)):
            row = at_start[entry] + position * block_rows
            here[entry] = row - height if row >= height else row
        first = end
    return rows


@subroutine
def _list_permuted_rows(seed: np.uint64, k: int, degree: int, expansion: int) -> Indices:
    """The same for a full base matrix, with a random permutation for each circulant."""
    rows = np.empty(k * degree, np.uint32)
    for entry in range((k + expansion - 1) // expansion * degree):
        for position, moved in enumerate(prng.shuffled(seed, -2 - entry, expansion)):
            column = (position * k + expansion - 1) // expansion + entry // degree
            if column * expansion < (position + 1) * k:
                rows[column * degree + entry % degree] = moved * degree + entry % degree
    return rows


@kernel
def _gather_rows(
    seed: np.uint64,
    rows: Indices,
    degree: int,
    source_ids: Indices,
    parity_ids: Indices,
    period: int,
    wide_rows: int,
) -> tuple[Indices, Indices]:
    """Turn the source columns into rows, and add the staircase and the wide rows' terms.

    A parity symbol is carried into the next row. But every `period`-th is carried `period` rows
    on: that is the paper's last block, itself a staircase. Period 1 gives a single chain.
    """
    height, wide_terms = len(parity_ids), wide_rows // WIDE_ROWS_PER_TERM
    first_wide = height - wide_rows
    carried_to = np.empty(height, np.uint32)
    starts = np.zeros(height + period + 1, np.uint32)
    for row in range(height):
        carried_to[row] = row + (period if period == 1 or row % period == period - 1 else 1)
        starts[row] += 1 + wide_terms * (row >= first_wide)
        starts[carried_to[row]] += 1
    for entry in range(len(rows)):
        starts[rows[entry]] += 1
    for row in range(1, len(starts)):
        starts[row] += starts[row - 1]

    terms = np.empty(int64(starts[-1]), np.uint32)
    for row in range(height):
        for holder in np.uint32(row), carried_to[row]:
            push_front(starts, terms, holder, parity_ids[row])
    for row in range(first_wide, height):
        key = prng.output(prng.output(seed, prng.WIDE_ROWS), row)
        for term in range(wide_terms):
            earlier = prng.pick(key, 1 + term, term, wide_terms, first_wide - 1, first_wide - 1)
            push_front(starts, terms, np.uint32(row), parity_ids[earlier])
    for column, symbol_id in enumerate(source_ids):
        for entry in range(column * degree, (column + 1) * degree):
            push_front(starts, terms, rows[np.uint64(entry)], symbol_id)
    return starts[: height + 1], terms[: starts[height]]
