"""SplitMix64, from which every matrix is drawn. This is wire format: see docs/codec-format.md.

The generator's n-th output is a pure function of its key and n, so there is no state to pass.
"""

import numpy as np

from fecstream.codec.arrays import Indices
from fecstream.jit import kernel, subroutine

# Each use of the seed has a stream of its own. Symbol `id` has stream `FIRST_SYMBOL + id`.
SOURCE_ORDER, REPAIR_ORDER, BASE_MATRIX, PRECODE_BASE_MATRIX, FIRST_SYMBOL = range(5)

_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@subroutine
def output(key: np.uint64, index: int) -> np.uint64:
    """Output number `index`, from 0, of the generator that starts in state `key`."""
    mixed = key + np.uint64(index + 1) * _GAMMA
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@subroutine
def draw(key: np.uint64, index: int, bound: int) -> np.int64:
    """Output number `index`, scaled to `0 .. bound - 1`."""
    return np.int64((output(key, index) >> np.uint64(32)) * np.uint64(bound) >> np.uint64(32))


@kernel
def shuffled(seed: np.uint64, stream: int, first: int, count: int) -> Indices:
    """A permutation of `count` numbers from `first`, by Fisher and Yates's inside-out shuffle."""
    key = output(seed, stream)
    order = np.empty(count, np.uint32)
    for index in range(count):
        other = draw(key, index, index + 1)
        order[index] = order[other]
        order[other] = first + index
    return order
