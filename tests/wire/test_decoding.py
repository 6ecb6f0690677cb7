"""Decoding from source symbols that lie scattered in memory."""

import numpy as np
import pytest

from fecstream.codec import Code, decoder
from fecstream.wire.decoding import BlockShape, Scattered, decode


@pytest.mark.parametrize("shape", [BlockShape(20, 8, 1, 40), BlockShape(400, 90, 2, 300)])
def test_short_symbols_are_padded_with_zeros_and_not_with_what_memory_held(shape, monkeypatch):
    monkeypatch.setattr(decoder, "new_slab", lambda n, step: np.full(n * step + 64, 9, np.uint8))
    k, repair, seed, size = shape
    rng = np.random.default_rng(seed)
    memory, lengths = rng.integers(1, 256, (k, size), np.uint8), rng.integers(0, size + 1, k)
    source = memory * (np.arange(size) < lengths[:, None])
    ids = np.flatnonzero(np.arange(k) % 7)
    held = Scattered(ids, memory.ctypes.data + ids * size, lengths[ids])
    batch = np.arange(k, k + repair), Code(k, repair, seed).encode(source)

    decoded = decode(shape, [batch], held)

    assert np.array_equal(decoded.source, source)
    assert (decoded.recovered, decoded.symbols) == (k - len(ids), len(ids) + repair)
