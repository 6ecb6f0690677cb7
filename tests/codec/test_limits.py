"""Ids and symbols that no honest sender produces."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream.codec import Code, WorkLimitError, analysis
from tests.codec.plain import random_block


def one_spot_of_the_band(code):
    """k fountain ids that all cover the same twentieth of the source."""
    ldpc = analysis.equations_of(code)
    ids = np.arange(ldpc.columns, ldpc.columns + 25 * code.k)
    starts, terms = ldpc.equations(ids, ldpc.first_loose)
    column = ldpc.matrix.source_ids.argsort()[terms[starts[1:] - 1]]
    return ids[column < code.k // 20][: code.k]


def test_symbols_that_leave_a_huge_dense_system_are_refused():
    code = Code(8192, 0)
    ids = one_spot_of_the_band(code)
    decoder = code.decoder(4)
    with pytest.raises(WorkLimitError, match="unknowns"):
        decoder.add(ids, np.zeros((len(ids), 4), np.uint8))
    with pytest.raises(WorkLimitError):
        decoder.add([0], np.zeros((1, 4), np.uint8))


def test_needed_falls_back_on_the_whole_batch_past_the_limit():
    code = Code(8192, 0)
    ids = np.concatenate((one_spot_of_the_band(code), np.arange(code.k)))
    decoder = code.decoder(4)
    assert decoder.add(ids, np.zeros((len(ids), 4), np.uint8))
    assert decoder.needed == len(ids)


@pytest.mark.parametrize(("k", "repair"), [(30, 65535), (100, 65535), (500, 1)])
def test_each_symbol_may_come_from_a_different_round(k, repair):
    code = Code(k, repair)
    source = random_block(code, 1000, k)
    ids = k + 65521 * np.arange(1, k + 30)
    symbols = np.concatenate([code.encode_range(source, first, 1) for first in ids])
    code.decoder(1000).add(ids, symbols)  # compiles, if need be
    tracemalloc.start()
    decoder = code.decoder(1000)
    assert decoder.add(ids, symbols)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.array_equal(decoder.source, source)
    assert peak < 8 * symbols.size


@given(st.integers(1, 2000), st.integers(0, 65535), st.integers(0, 32), st.integers(0, 65535))
def test_inconsistent_symbols_give_some_block_and_keep_the_source_that_came(k, repair, bits, seed):
    rng = np.random.default_rng(seed)
    ids = rng.permutation(np.unique(rng.integers(0, 2 * k + 60 + 2**bits, 4 * k + 200)))
    symbols = rng.integers(0, 256, (len(ids), 3), np.uint8)
    decoder = Code(k, repair, seed).decoder(3)
    for batch in np.array_split(np.arange(len(ids)), 9):
        decoder.add(ids[batch], symbols[batch])
    (early_source,) = np.nonzero(ids[:k] < k)
    assert np.array_equal(decoder.source[ids[early_source]], symbols[early_source])
