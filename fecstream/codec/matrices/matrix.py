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
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream.codec.arrays import Indices, int64
from fecstream.codec.errors import check_integer
from fecstream.codec.matrices import prng
from fecstream.codec.matrices.rows import PlainShape, draw_rows
from fecstream.codec.matrices.sparse import Sparse
from fecstream.jit import kernel, subroutine

Ensemble = Literal["band", "unconstrained", "constant-band", "protograph"]

CONSTANT_BAND_SHIFT = 42
_MAX_PAPER_ROWS = 2**20


class MatrixShape(NamedTuple):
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


@functools.lru_cache(256)
def tuned_shape(k: int, repair: int) -> MatrixShape:
    """The default code's matrix. It stops at k rows, since a matrix of lower rate codes poorly."""
    shape = _band_shape(k, min(repair, k))
    return shape._replace(wide_rows=math.isqrt(shape.rows))


@functools.lru_cache(256)
def precode_shape(k: int) -> MatrixShape:
    """The matrix behind the fountain symbols."""
    return _band_shape(k, max(k // 4, 64))


def _band_shape(k: int, rows: int) -> MatrixShape:
    """Each block column skips one block row, or all block rows would sum to the same equation."""
    if rows < 256:  # circulants this small would repeat columns: draw each column freely
        return MatrixShape(rows, min(rows, rows // 2 | 1, 11), 1, 0)
    degree = 9 if rows < 768 or 5 * rows > 3 * k else 7
    expansion = -(-rows // (degree + 1))
    max_shift = min(max(math.isqrt(9 * expansion), 63), expansion - 1)
    return MatrixShape(degree + 1, degree, expansion, max_shift)


def paper_shape(repair: int, degree: int, ensemble: Ensemble, band_constant: float) -> MatrixShape:
    """One of the paper's four ensembles: a full base matrix of `degree` rows."""
    if repair == 0:
        return MatrixShape(0, 0, 1, 0)
    expansion = -(-min(repair, _MAX_PAPER_ROWS) // degree)
    widest = {
        "band": int(band_constant * math.sqrt(expansion)),
        "constant-band": CONSTANT_BAND_SHIFT,
    }.get(ensemble, expansion)
    max_shift = min(widest, expansion - 1)
    return MatrixShape(degree, degree, expansion, max_shift, ensemble != "protograph", False)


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


def build(shape: MatrixShape, seed: np.uint64, k: int) -> Matrix:
    source_ids, parity_ids = draw_orders(shape, seed, k)
    checks = draw_rows(seed, prng.BASE_MATRIX, tuple(shape), source_ids, parity_ids)
    return Matrix(source_ids, parity_ids, checks)


def build_precode(
    shape: MatrixShape, seed: np.uint64, source_ids: Indices, first_slot: int
) -> Sparse:
    """Another chain over the same source columns. Row `r` defines slot `first_slot + r`."""
    slots = np.arange(first_slot, first_slot + shape.rows, dtype=np.uint32)
    return draw_rows(seed, prng.PRECODE_BASE_MATRIX, tuple(shape), source_ids, slots)


def draw_orders(shape: MatrixShape, seed: np.uint64, k: int) -> tuple[Indices, Indices]:
    """The `source_ids` and `parity_ids` of a `Matrix`."""
    source_ids, parity_ids = np.empty(k, np.uint32), np.empty(shape.rows, np.uint32)
    _draw_orders(seed, tuple(shape), source_ids, parity_ids)
    return source_ids, parity_ids


@kernel
def _draw_orders(
    seed: np.uint64, shape: PlainShape, source_ids: Indices, parity_ids: Indices
) -> None:
    fill_orders(seed, shape, source_ids, parity_ids)


@subroutine
def fill_orders(
    seed: np.uint64, shape: PlainShape, source_ids: Indices, parity_ids: Indices
) -> None:
    """`draw_orders`, for kernels."""
    _draw_source_order(seed, shape, source_ids)
    prng.spread(seed, int64(prng.REPAIR_ORDER), len(source_ids), shape[-1], parity_ids)


@subroutine
def _draw_source_order(seed: np.uint64, shape: PlainShape, order: Indices) -> None:
    """Shuffle the source symbols over the columns, so that a burst is spread along the band.

    A burst that reaches the repair has taken the last source symbols. Those are kept to the first
    `last_blocks` block columns, where they meet every row alike and waste none. That is one block
    column more than a burst can fill, because whole circulants may be far short of full rank.
    """
    block_rows, _, expansion, _, _, single_chain, _ = shape
    k, first = len(order), 0
    has_room = single_chain and expansion > 1 and (block_rows + 1) * expansion <= k
    last_blocks = block_rows + 1 if has_room else 0
    split = k - last_blocks * expansion
    early = prng.shuffled(seed, int64(prng.SOURCE_ORDER), split)
    late = prng.shuffled(seed, int64(prng.LAST_SOURCE_ORDER), k - split)
    for position in range(expansion):
        end = ((position + 1) * k + expansion - 1) // expansion
        for block in range(last_blocks):
            order[first + block] = split + late[position * last_blocks + block]
        for column in range(first + last_blocks, end):
            order[column] = early[column - (position + 1) * last_blocks]
        first = end
