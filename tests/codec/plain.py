"""Slow and obvious judges for the codec, and the blocks that the tests try it on."""

import numpy as np


def random_block(code, size, count, seed=0):
    """The symbols with ids `0 .. count - 1` of a random block."""
    source = np.random.default_rng(seed).integers(0, 256, (code.k, size), np.uint8)
    return np.concatenate((source, code.encode_range(source, code.k, count - code.k)))


def generator_rows(code, count):
    """Each symbol's coefficients on the source, found by encoding the identity matrix."""
    identity = np.identity(code.k, np.uint8)
    return np.concatenate((identity, code.encode_range(identity, code.k, count - code.k)))


def needed_over_gf2(rows):
    """How many of `rows` it takes to reach full rank, by dense elimination. None if all fail."""
    assert rows.max() <= 1
    basis = {}
    for count, bits in enumerate(np.packbits(rows, axis=1), 1):
        row = int.from_bytes(bits)
        while row.bit_length() in basis:
            row ^= basis[row.bit_length()]
        if row:
            basis[row.bit_length()] = row
        if len(basis) == rows.shape[1]:
            return count
    return None


def _times(left, right):
    product = 0
    while right:
        product ^= left * (right & 1)
        left, right = left << 1 ^ 0x11D * (left >> 7), right >> 1
    return product


PRODUCTS = np.array([[_times(a, b) for b in range(256)] for a in range(256)], np.uint8)
INVERSES = (PRODUCTS == 1).argmax(axis=1)


def needed_over_gf256(rows):
    """The same over GF(256)."""
    basis = {}
    for count, row in enumerate(rows, 1):
        for pivot, known in basis.items():
            row = row ^ PRODUCTS[row[pivot], known]
        if row.any():
            pivot = row.nonzero()[0][0]
            basis[pivot] = PRODUCTS[INVERSES[row[pivot]], row]
        if len(basis) == len(row):
            return count
    return None


def symbols_needed(code, ids):
    """What the real decoder needs of `ids`, having checked the bytes that it returns."""
    symbols = random_block(code, 2, max(ids.max() + 1, code.k))
    decoder = code.decoder(2)
    assert decoder.add(ids[: code.k], symbols[ids[: code.k]]) or decoder.add(ids, symbols[ids])
    assert np.array_equal(decoder.source, symbols[: code.k])
    return decoder.needed
