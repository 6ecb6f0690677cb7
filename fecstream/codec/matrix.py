"""The parity-check matrix H of a quasi-cyclic repeat-accumulate code, in band order.

H is a small base matrix of `a` by `b` entries, each expanded into a z-by-z block: zero, or the
identity shifted by at most M places. Number the rows and columns by their position y inside their
block first, and by their block second. A row at position y then meets only columns at positions y
to y + M (mod z), so the ones of H gather in a band that wraps round at the corner. With M near
sqrt(z) the band is wide enough to code well and narrow enough to solve cheaply. The codec builds H
directly in that order. On the parity side each row also holds its own repair symbol and an earlier
one, so a pass down the rows encodes. This is wire format: see docs/codec-format.md.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream.codec import prng
from fecstream.codec.arrays import Indices, int64
from fecstream.codec.errors import check_integer
from fecstream.codec.sparse import Sparse
from fecstream.jit import kernel

Ensemble = Literal["band", "unconstrained", "constant-band", "protograph"]

CONSTANT_BAND_SHIFT = 42
_MAX_PAPER_ROWS = 2**20


class Shape(NamedTuple):
    """All that fixes a matrix, but for k and the seed."""

    block_rows: int  # a
    degree: int  # ones in each source column
    expansion: int  # z
    max_shift: int  # M
    circulant: bool = True  # or else each block is a random permutation
    single_chain: bool = True  # or else the paper's staircase of blocks

    @property
    def rows(self) -> int:
        return self.block_rows * self.expansion


def tuned_shape(k: int, repair: int) -> Shape:
    """The default code's matrix. It stops at k rows, since a matrix of lower rate codes poorly.

    Each block column skips one block row. Otherwise all block rows would sum to the same equation.
    """
    rows = min(repair, k)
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


def parity_checks(
    shape: Shape, seed: np.uint64, stream: int, source_ids: Indices, parity_ids: Indices
) -> Sparse:
    """The rows of H in band order. Row `r` defines symbol `parity_ids[r]`.

    `source_ids[c]` is the symbol in source column `c`.
    """
    k = len(source_ids)
    block_rows, degree, expansion, max_shift, circulant, single_chain = shape
    if expansion == 1:
        rows = _deal_rows(seed, stream, k, block_rows, degree)
    elif circulant:
        rows = _expand_circulants(seed, stream, k, block_rows, degree, expansion, max_shift)
    else:
        rows = _expand_permutations(seed, k, degree, expansion)
    period = 1 if single_chain else max(degree, 1)
    return Sparse(*_gather_rows(rows, degree, source_ids, parity_ids, period))


@kernel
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
def _expand_circulants(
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


def _expand_permutations(seed: np.uint64, k: int, degree: int, expansion: int) -> Indices:
    """The same for a full base matrix, with a random permutation for each circulant."""
    column = np.arange(k)
    position = column * expansion // k
    block_column = column - -(-position * k // expansion)
    entries = range(-(-k // expansion) * degree)
    blocks = np.stack([prng.shuffled(seed, -2 - entry, expansion) for entry in entries])
    moved = blocks.reshape(-1, degree, expansion)[block_column, :, position]
    rows: Indices = (moved * degree + np.arange(degree)).astype(np.uint32).ravel()
    return rows


@kernel
def _gather_rows(
    rows: Indices, degree: int, source_ids: Indices, parity_ids: Indices, period: int
) -> tuple[Indices, Indices]:
    """Turn the source columns into rows, and add the staircase.

    A parity symbol is carried into the next row. But every `period`-th is carried `period` rows
    on: that is the paper's last block, itself a staircase. Period 1 gives a single chain.
    """
    height = len(parity_ids)
    carried_to = np.empty(height, np.uint32)
    starts = np.zeros(height + period + 1, np.uint32)
    for row in range(height):
        carried_to[row] = row + (period if period == 1 or row % period == period - 1 else 1)
        starts[row] += 1
        starts[carried_to[row]] += 1
    for entry in range(len(rows)):
        starts[rows[entry]] += 1
    for row in range(1, len(starts)):
        starts[row] += starts[row - 1]

    # Each row fills backwards from its end, which leaves `starts` at the beginnings.
    terms = np.empty(int64(starts[-1]), np.uint32)
    for row in range(height):
        for holder in np.uint32(row), carried_to[row]:
            starts[holder] -= 1
            terms[starts[holder]] = parity_ids[row]
    for column in range(len(source_ids)):
        for entry in range(column * degree, (column + 1) * degree):
            starts[rows[entry]] -= 1
            terms[starts[rows[entry]]] = source_ids[column]
    return starts[: height + 1], terms[: starts[height]]
