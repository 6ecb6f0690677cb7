"""Drawing the rows of a matrix whose shape is given. `matrix` has the theory.

Each row's source terms go in first, behind room that is left for its parity terms.
"""

from typing import Any

import numpy as np

from fecstream.codec.arrays import Indices, int64
from fecstream.codec.matrices import prng
from fecstream.codec.matrices.sparse import Sparse, push_front
from fecstream.jit import kernel, subroutine

WIDE_ROWS_PER_TERM = 4  # a narrower band takes more wide rows, and more terms in each
_GAP = np.uint32(2**32 - 1)

PlainShape = tuple[Any, ...]
"""A `MatrixShape`'s fields. Kernels take it so: numba is slow to recognise a named tuple."""


def draw_rows(
    seed: np.uint64, stream: int, shape: PlainShape, source_ids: Indices, parity_ids: Indices
) -> Sparse:
    """A sparse matrix with `source_ids` in its source columns. Row `r` defines `parity_ids[r]`."""
    starts = np.zeros(len(parity_ids) + 1, np.uint32)
    terms = np.empty(most_terms(shape, len(source_ids)), np.uint32)
    count = _draw_rows(seed, stream, shape, source_ids, parity_ids, starts, terms)
    return Sparse(starts, terms[:count])


def most_terms(shape: PlainShape, k: int) -> int:
    block_rows, degree, expansion, _, _, _, wide_rows = shape
    return int(k * degree + 2 * block_rows * expansion + wide_rows**2 // WIDE_ROWS_PER_TERM + 1)


@kernel
def _draw_rows(
    seed: np.uint64,
    stream: int,
    shape: PlainShape,
    source_ids: Indices,
    parity_ids: Indices,
    starts: Indices,
    terms: Indices,
) -> int:
    return fill_rows(seed, stream, shape, source_ids, parity_ids, starts, terms)


@subroutine
def fill_rows(
    seed: np.uint64,
    stream: int,
    shape: PlainShape,
    source_ids: Indices,
    parity_ids: Indices,
    starts: Indices,
    terms: Indices,
) -> int:
    """`draw_rows`, for kernels. `starts` must be zeros. Returns the number of terms."""
    _, degree, expansion, _, circulant, single_chain, wide_rows = shape
    k, height, key = len(source_ids), len(parity_ids), prng.output(seed, stream)
    period, wide_terms = 1 if single_chain else degree, wide_rows // WIDE_ROWS_PER_TERM

    for row in range(height):  # for now, `starts` holds the room to leave in each row
        starts[row] += 1 + wide_terms * (row >= height - wide_rows)
        later = _carried_to(row, period)
        if later < height:
            starts[later] += 1

    if expansion > 1 and circulant:
        _place_circulants(starts, terms, source_ids, key, shape)
    else:
        rows = np.empty(k * degree, np.uint32)
        if expansion == 1:
            _deal_rows(key, degree, rows, starts)
        else:
            _list_permuted_rows(seed, k, degree, expansion, rows, starts)
        _place_columns(starts, terms, source_ids, rows)
    _place_parity(starts, terms, parity_ids, seed, period, wide_rows)
    return int64(starts[height])


@subroutine
def _carried_to(row: int, period: int) -> int:
    """A parity symbol is carried into the next row. But every `period`-th goes `period` rows on.

    That is the paper's last block, itself a staircase. Period 1 gives a single chain.
    """
    return row + (period if period == 1 or row % period == period - 1 else 1)


@subroutine
def _place_parity(
    starts: Indices, terms: Indices, ids: Indices, seed: np.uint64, period: int, wide_rows: int
) -> None:
    for row in range(len(ids)):
        push_front(starts, terms, np.uint32(row), ids[row])
        later = _carried_to(row, period)
        if later < len(ids):
            push_front(starts, terms, np.uint32(later), ids[row])
    span, count = len(ids) - wide_rows - 1, wide_rows // WIDE_ROWS_PER_TERM
    for row in range(span + 1, len(ids)):
        key = prng.output(prng.output(seed, int64(prng.WIDE_ROWS)), row)
        for term in range(count):
            earlier = prng.pick(key, 1 + term, term, count, span, span)
            push_front(starts, terms, np.uint32(row), ids[earlier])


@subroutine
def _place_circulants(
    starts: Indices, terms: Indices, source_ids: Indices, key: np.uint64, shape: PlainShape
) -> None:
    """Draw the base matrix, and slide each of its rows along the source."""
    block_rows, degree, expansion, max_shift, _, _, _ = shape
    width = (len(source_ids) + expansion - 1) // expansion  # in block columns
    grid = _lay_out_columns(source_ids, expansion, width, expansion + max_shift)
    offsets, counts = np.empty(block_rows * width, np.uint32), np.zeros(block_rows, np.uint32)
    for entry in range(width * degree):
        block_row = (entry // degree + entry % degree) % block_rows
        shift = prng.draw(key, entry, max_shift + 1)
        offsets[block_row * width + counts[block_row]] = shift * width + entry // degree
        counts[block_row] += 1

    row = end = np.uint64(0)
    for position in range(expansion):
        for block_row in range(block_rows):
            starts[row] = end = end + starts[row]
            for entry in range(counts[block_row]):
                offset = offsets[np.uint64(block_row * width) + entry]
                terms[end] = term = grid[np.uint64(position * width) + offset]
                end += np.uint64(term != _GAP)
            row += np.uint64(1)
    starts[row] = end


@subroutine
def _lay_out_columns(source_ids: Indices, expansion: int, width: int, positions: int) -> Indices:
    """The symbol at each position of each block column, going round again after `expansion`.

    When z does not divide k, the last block column has gaps. They are spread evenly, or one
    stretch of the band would have more to protect than the rest.
    """
    grid = np.empty(positions * width, np.uint32)
    for position in range(positions):
        place = position % expansion * len(source_ids) + expansion - 1
        first, end = place // expansion, (place + len(source_ids)) // expansion
        grid[position * width + width - 1] = _GAP
        for block in range(end - first):
            grid[np.uint64(position * width + block)] = source_ids[np.uint64(first + block)]
    return grid


@subroutine
def _place_columns(starts: Indices, terms: Indices, source_ids: Indices, rows: Indices) -> None:
    """`rows` lists the same number of rows for each source column, and `starts` counts them."""
    degree = len(rows) // len(source_ids)
    for row in range(1, len(starts)):
        starts[row] += starts[row - 1]
    for column, symbol_id in enumerate(source_ids):
        for entry in range(column * degree, (column + 1) * degree):
            push_front(starts, terms, rows[np.uint64(entry)], symbol_id)


@subroutine
def _deal_rows(key: np.uint64, degree: int, rows: Indices, counts: Indices) -> None:
    """List `degree` distinct rows for each source column, drawn freely, and count each row."""
    height = len(counts) - 1
    deck = np.empty(height, np.uint32)
    for row in range(height):
        deck[row] = row
    for entry in range(len(rows)):  # apart, since the vector unit can do this much
        rows[entry] = prng.fraction(key, entry)
    at = np.uint64(0)
    while at < len(rows):
        for dealt in range(np.uint64(degree)):
            card = dealt + (rows[at] * (np.uint64(height) - dealt) >> np.uint64(32))
            drawn = rows[at] = deck[card]
            deck[card], deck[dealt] = deck[dealt], drawn
            counts[drawn] += 1
            at += np.uint64(1)


@subroutine
def _list_permuted_rows(
    seed: np.uint64, k: int, degree: int, expansion: int, rows: Indices, counts: Indices
) -> None:
    """The same for a full base matrix, with a random permutation for each circulant."""
    for entry in range((k + expansion - 1) // expansion * degree):
        for position, moved in enumerate(prng.shuffled(seed, -2 - entry, expansion)):
            column = (position * k + expansion - 1) // expansion + entry // degree
            if column * expansion < (position + 1) * k:
                rows[column * degree + entry % degree] = row = moved * degree + entry % degree
                counts[row] += 1
