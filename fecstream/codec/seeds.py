"""Telling a weak draw of the default code from its shifts alone, so that a sender can pass it over.

A source symbol flips the parity symbols from its first row to its second, from its third to its
fourth, and so on, and from its last row to the end of the chain. In about one draw in a hundred,
some block column has rows that fall in close pairs, but for one. Its circulants slide that pattern
all round the chain, so one of its columns has the odd row at the very end, and makes a codeword of
a few symbols. A block that loses them all cannot be decoded, however much else arrives.
"""

import math

import numpy as np

from fecstream.codec.arrays import int64
from fecstream.codec.matrices import prng
from fecstream.codec.matrices.matrix import tuned_shape
from fecstream.codec.matrices.rows import PlainShape
from fecstream.jit import kernel

_NEGLIGIBLE = 1e-8  # a chance of losing such a codeword


def is_weak(k: int, repair: int, seed: int) -> bool:
    """Has `Code(k, repair, seed)` such a codeword, light enough to matter at a loss it can bear?"""
    shape = tuned_shape(k, repair)
    if shape.expansion == 1:  # no circulants
        return False
    weight = 1 + _closest_pairing(np.uint64(seed), k, tuple(shape))
    return weight < math.log(_NEGLIGIBLE, shape.rows / (k + shape.rows))


def warm_up() -> None:
    """Load or compile the kernel."""
    is_weak(512, 256, 0)


@kernel
def _closest_pairing(seed: np.uint64, k: int, shape: PlainShape) -> int:
    """The fewest parity symbols between the rows of any column, when all but one are paired."""
    block_rows, degree, expansion, max_shift, _, _, _ = shape
    key, height = prng.output(seed, int64(prng.BASE_MATRIX)), block_rows * expansion
    rows, least = np.empty(2 * degree, np.int64), height  # in order, twice round the chain
    for block_column in range((k + expansion - 1) // expansion):
        for count in range(degree):
            shift = prng.draw(key, block_column * degree + count, max_shift + 1)
            row, place = (
                (max_shift - shift) * block_rows + (block_column + count) % block_rows,
                count,
            )
            while place and rows[place - 1] > row:
                rows[place], place = rows[place - 1], place - 1
            rows[place] = row
        for place in range(degree):
            rows[degree + place] = rows[place] + height
        for odd in range(degree):
            between = 0
            for first in range(odd + 1, odd + degree, 2):
                between += rows[first + 1] - rows[first]
            least = min(least, between)
    return int(least)
