"""The light codewords of one drawn code, found from its matrix.

A block cannot be decoded if every symbol of some codeword is lost, which for a codeword of `w`
symbols has the chance `loss ** w`. The lightest codewords hold one or two source symbols, and the
parity symbols that only one of the two would flip.

So each source symbol gets a row of bits, one for each parity symbol that it flips, dealt in turn
over several words. Two rows that differ in fewer than `n` bits must agree in one of any `n` words,
and a hash table finds those that do without trying every pair.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fecstream.codec import Code
from fecstream.codec.analysis import equations_of
from fecstream.codec.arrays import Ids, Indices
from fecstream.jit import kernel, subroutine

Words = NDArray[np.uint64]

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def count_light(code: Code, heaviest: int) -> Ids:
    """How many codewords of one or two source symbols there are of each weight, 0 to `heaviest`.

    The weight counts source symbols, and those parity symbols of H that are in the first round.
    """
    _, parity_ids, (starts, terms) = equations_of(code).matrix
    words = max(-(-len(parity_ids) // 64), heaviest)
    flips = _flipped_parities(starts, terms, parity_ids, code.k, code.repair, words)
    return _count_close_rows(flips, heaviest)


def floor_of(counts: NDArray[np.number], loss: float) -> float:
    """The chance that one of these codewords is lost whole, if they are lost independently."""
    return -math.expm1(-float(counts @ loss ** np.arange(len(counts))))


@kernel
def _flipped_parities(
    starts: Indices, terms: Indices, parity_ids: Indices, k: int, repair: int, words: int
) -> Words:
    """Shape (k, words). A parity symbol is a term only of later rows, so one pass back will do."""
    flips, own = np.zeros((k + len(parity_ids), words), np.uint64), np.empty(words, np.uint64)
    for row in range(len(parity_ids) - 1, -1, -1):
        own[:] = flips[parity_ids[row]]
        if parity_ids[row] < k + repair:
            own[row % words] ^= np.uint64(1) << np.uint64(row // words)
        for term in terms[starts[row] : starts[row + 1]]:
            for word in range(words):
                flips[term, word] ^= own[word]
    return flips[:k]


@kernel
def _count_close_rows(rows: Words, heaviest: int) -> Ids:
    counts = np.zeros(heaviest + 1, np.int64)
    for row in range(len(rows)):
        weight = 1
        for word in range(rows.shape[1]):
            weight += _ones(rows[row, word])
        if weight <= heaviest:
            counts[weight] += 1
    newest, older = np.empty(2**16, np.int32), np.empty(len(rows), np.int32)
    for word in range(heaviest - 1):
        newest[:] = -1
        for row in range(len(rows)):
            bucket = rows[row, word] * _SCRAMBLE >> np.uint64(48)
            other = older[row] = newest[bucket]
            newest[bucket] = row
            while other >= 0:
                if rows[other, word] == rows[row, word]:
                    weight, first_equal = _compare(rows, row, other)
                    if weight <= heaviest and first_equal == word:  # so that it counts once
                        counts[weight] += 1
                other = older[other]
    return counts


@subroutine
def _compare(rows: Words, one: int, other: int) -> tuple[int, int]:
    """The weight of the codeword of two source symbols, and the first word that they share."""
    weight, first_equal = 2, -1
    for word in range(rows.shape[1] - 1, -1, -1):
        weight += _ones(rows[one, word] ^ rows[other, word])
        if rows[one, word] == rows[other, word]:
            first_equal = word
    return weight, first_equal


@subroutine
def _ones(word: np.uint64) -> int:
    count = 0
    while word:
        word &= word - np.uint64(1)
        count += 1
    return count
