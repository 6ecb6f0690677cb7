"""SplitMix64, from which every matrix is drawn. This is wire format: see docs/codec-format.md.

The generator's n-th output is a pure function of its key and n, so there is no state to pass.
"""

import numpy as np

from fecstream.codec.arrays import Indices, int64
from fecstream.jit import subroutine

# Each use of the seed has a stream of its own. Symbol `id` has stream `FIRST_SYMBOL + id`.
SOURCE_ORDER, REPAIR_ORDER, BASE_MATRIX, PRECODE_BASE_MATRIX = range(4)
LAST_SOURCE_ORDER, WIDE_ROWS, FIRST_SYMBOL = range(4, 7)

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Both ends are high remainders: with 0 there, the first stretch of the chain would be one row.
_CLASSES = 15, 7, 11, 3, 13, 5, 9, 1, 0, 8, 4, 12, 2, 10, 6, 14


@subroutine
def output(key: np.uint64, index: int) -> np.uint64:
    """Output number `index`, from 0, of the generator that starts in state `key`."""
    mixed = key + np.uint64(index + 1) * _GAMMA
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@subroutine
def fraction(key: np.uint64, index: int) -> np.uint32:
    """The high half of output number `index`."""
    return np.uint32(output(key, index) >> np.uint64(32))


@subroutine
def draw(key: np.uint64, index: int, bound: int) -> int:
    """Output number `index`, scaled to `0 .. bound - 1`."""
    return int64(fraction(key, index) * np.uint64(bound) >> np.uint64(32))


@subroutine
def pick(key: np.uint64, number: int, part: int, parts: int, window: int, count: int) -> int:
    """Draw from one part of the key's window on a ring of `count`, so no two picks are alike."""
    low, high = part * window // parts, (part + 1) * window // parts
    return (draw(key, int64(0), count) + low + draw(key, number, high - low)) % count


@subroutine
def shuffled(seed: np.uint64, stream: int, count: int) -> Indices:
    """A permutation of `0 .. count - 1`, by Fisher and Yates's inside-out shuffle."""
    key = output(seed, stream)
    order = np.empty(count, np.uint32)
    for index in range(count):
        other = np.uint64(draw(key, index, index + 1))
        order[index] = order[other]
        order[other] = index
    return order


@subroutine
def spread(seed: np.uint64, stream: int, first: int, kept: int, order: Indices) -> None:
    """Fill `order` with the numbers from `first`, with any long run of them evenly spaced.

    The numbers go to every 16th place, then to the places halfway between, and so on. Within each
    such class they go at random, so that no regular pattern of losses can pick out a region.
    The last `kept` numbers stay in their places.
    """
    next_number, count = np.empty(len(_CLASSES), np.uint32), len(order)
    for place in range(count - kept, count):
        order[place] = first + place
    places = shuffled(seed, stream, count - kept)
    for remainder in _CLASSES:
        next_number[remainder] = first
        first += (len(places) - remainder + len(_CLASSES) - 1) // len(_CLASSES)
    for place in places:
        order[place] = next_number[place % len(_CLASSES)]
        next_number[place % len(_CLASSES)] += 1
