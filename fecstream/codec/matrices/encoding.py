"""Encoding with the binary code: solving each row in turn for the symbol that it defines.

Each such symbol builds on earlier ones, so those that are not asked for are computed too.
"""

import numpy as np

from fecstream.codec.arithmetic.plans import plan_row, run_plan
from fecstream.codec.arithmetic.symbols import layout_of, new_slab, start_of, stride_for
from fecstream.codec.arrays import Bytes, Indices, Symbols, int64
from fecstream.codec.matrices import prng
from fecstream.codec.matrices.matrix import MatrixShape, fill_orders
from fecstream.codec.matrices.rows import PlainShape, fill_rows, most_terms
from fecstream.codec.matrices.sparse import Sparse
from fecstream.jit import kernel, subroutine

Source = tuple[int, Bytes, int]  # k, and the layout


def encode_parity(
    shape: MatrixShape, seed: np.uint64, source: Symbols, first: int, out: Symbols
) -> None:
    """Write the parity symbols from id `first` on to `out`."""
    k, stride = len(source), stride_for(out.shape[1])
    others, terms = new_slab(shape.rows - len(out), stride), most_terms(shape, k)
    _encode_parity(seed, tuple(shape), terms, (k, *layout_of(source)), first, out, others, stride)


def encode_rows(rows: Sparse, first_slot: int, source: Symbols, out: Symbols) -> None:
    """Row `r` defines slot `first_slot + r`. Write the last rows' symbols to `out`."""
    end, stride = first_slot + rows.height, stride_for(out.shape[1])
    defined = np.arange(first_slot, end, dtype=np.uint32)
    others, layout = new_slab(rows.height - len(out), stride), (len(source), *layout_of(source))
    _encode_rows(*rows, defined, end, layout, out, others, stride)


@kernel
def _encode_parity(
    seed: np.uint64,
    shape: PlainShape,
    room: int,
    source: Source,
    first: int,
    out: Symbols,
    others: Bytes,
    stride: int,
) -> None:
    """One kernel from the seed to the bytes: trips through Python would add a fifth at k = 200."""
    k, height = source[0], shape[0] * shape[2]
    source_ids, parity_ids = np.empty(k, np.uint32), np.empty(height, np.uint32)
    starts, terms = np.zeros(height + 1, np.uint32), np.empty(room, np.uint32)
    fill_orders(seed, shape, source_ids, parity_ids)
    fill_rows(seed, int64(prng.BASE_MATRIX), shape, source_ids, parity_ids, starts, terms)
    _solve_rows(starts, terms, parity_ids, k + height, source, first, out, others, stride)


@kernel
def _encode_rows(
    starts: Indices,
    terms: Indices,
    defined: Indices,
    slots: int,
    source: Source,
    out: Symbols,
    others: Bytes,
    stride: int,
) -> None:
    _solve_rows(starts, terms, defined, slots, source, slots - len(out), out, others, stride)


@subroutine
def _solve_rows(
    starts: Indices,
    terms: Indices,
    defined: Indices,
    slots: int,
    source: Source,
    first: int,
    out: Symbols,
    others: Bytes,
    stride: int,
) -> None:
    """The slots from `first` on go to `out`, and the rest to the slab `others`."""
    (k, first_row, row_stride), size = source, out.shape[1]
    table, free = np.zeros(slots, np.int64), start_of(others)
    for slot in range(k):
        table[slot] = int64(first_row.ctypes.data) + slot * row_stride
    plan, end = np.empty(len(terms), np.int64), int64(0)  # a row's own term becomes its target
    for row in range(len(defined)):
        place = defined[row] - first
        if 0 <= place < len(out):
            target = int64(out.ctypes.data) + place * size
        else:
            target, free = free, free + stride
        end = plan_row(plan, end, starts, terms, row, table, target)
        table[defined[row]] = target
    run_plan(plan[:end], size, k + len(defined))
