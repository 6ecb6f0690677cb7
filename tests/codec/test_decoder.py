"""The decoder against plain dense elimination, and the ways that symbols can be handed to it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fecstream.codec import Code
from fecstream.codec.code import ENSEMBLES
from fecstream.errors import FecError
from tests.codec.plain import generator_rows, needed_over_gf2, needed_over_gf256, random_block

seeds = st.integers(0, 2**64 - 1)
sizes = st.sampled_from([1, 7, 63, 64, 65, 255, 256, 300])
binary_codes = st.one_of(
    st.builds(Code, st.integers(257, 700), st.integers(0, 900), seeds),
    st.builds(Code, st.integers(65, 256), st.integers(65, 400), seeds),
    st.builds(
        Code,
        st.integers(1, 400),
        st.integers(0, 300),
        seeds,
        degree=st.integers(1, 7),
        ensemble=st.sampled_from(ENSEMBLES),
    ),
)


def arrivals(code, rng):
    """Ids in one of the orders that a link gives: perhaps too few, perhaps from later rounds."""
    one_round = code.k + code.repair
    end = rng.choice([one_round, one_round, 2 * one_round + 20, 4 * code.k + 300])
    ids = np.arange(rng.choice([0, 0, rng.integers(end)]), end)
    ids = ids[rng.random(len(ids)) >= rng.choice([0.01, 0.1, 0.3, 0.6])]
    return rng.permutation(ids) if rng.random() < 0.6 else ids


def check_against(judge, code, size, seed, **options):
    rng = np.random.default_rng(seed)
    ids = arrivals(code, rng)
    count = ids.max(initial=code.k) + 1
    symbols = random_block(code, size, count, seed)
    needed = judge(generator_rows(code, count)[ids]) if len(ids) else None

    decoder = code.decoder(size, **options)
    added, largest_batch = 0, rng.choice([1, 10, 100, 10_000])
    while added < len(ids):
        batch = ids[added : added + rng.integers(largest_batch) + 1]
        added += len(batch)
        payloads = symbols[batch]
        assert decoder.add(batch, payloads) == (needed is not None and added >= needed)
        payloads[:] = 0  # the caller is free to reuse its buffer
    if needed is not None:
        assert np.array_equal(decoder.source, symbols[: code.k])
        assert decoder.needed == needed


@pytest.mark.parametrize("solver", ["inactivation", "gaussian"])
@settings(max_examples=300)
@given(binary_codes, sizes, seeds)
def test_a_binary_block_decodes_exactly_when_it_is_solvable(solver, code, size, seed):
    check_against(needed_over_gf2, code, size, seed, solver=solver)


@settings(max_examples=150)
@given(st.builds(Code, st.integers(1, 90), st.integers(0, 64), seeds), sizes, seeds)
def test_a_small_block_decodes_exactly_when_it_is_solvable(code, size, seed):
    check_against(needed_over_gf256, code, size, seed)


def test_a_dependent_symbol_beyond_the_mds_range_is_passed_over():
    code = Code(3, 0)
    rows, symbols = generator_rows(code, 2000), random_block(code, 9, 2000)
    triples = (np.arange(first, first + 3) for first in range(256, 1990))
    unlucky = next(ids for ids in triples if needed_over_gf256(rows[ids]) is None)
    decoder = code.decoder(9)
    assert not decoder.add(unlucky, symbols[unlucky])
    assert decoder.add([0, 1], symbols[:2])
    assert np.array_equal(decoder.source, symbols[:3])


@pytest.mark.parametrize("k", [5, 300])
def test_every_symbol_size_works(k):
    code = Code(k, k // 2)
    ids = np.arange(k // 2, 2 * k)
    for size in [*range(1, 258), 1372, 9000]:
        symbols = random_block(code, size, 2 * k)
        decoder = code.decoder(size)
        assert decoder.add(ids, symbols[ids])
        assert np.array_equal(decoder.source, symbols[:k])


@pytest.mark.parametrize("k", [20, 400])
def test_duplicates_are_ignored_even_if_their_bytes_differ(k):
    code = Code(k, k // 2)
    symbols = random_block(code, 16, 3 * k)
    ids = np.random.default_rng(1).permutation(3 * k)
    decoder = code.decoder(16)
    for count, symbol_id in enumerate(ids, 1):
        copies = np.stack((symbols[symbol_id], ~symbols[symbol_id], ~symbols[ids[0]]))
        if decoder.add([symbol_id, symbol_id, ids[0]], copies):
            assert decoder.needed == count
            break
    assert decoder.add([0], ~symbols[:1])
    assert np.array_equal(decoder.source, symbols[:k])


@pytest.mark.parametrize(
    "disguise",
    [
        lambda array: np.frombuffer(array.tobytes(), np.uint8).reshape(array.shape),
        lambda array: np.pad(array, ((0, 0), (3, 29)))[:, 3:-29],
        lambda array: array[::-1].copy()[::-1],
        lambda array: np.repeat(array, 2, axis=1)[:, ::2],
        np.asfortranarray,
    ],
    ids=["read-only", "strided rows", "reversed rows", "strided bytes", "column-major"],
)
@pytest.mark.parametrize("k", [20, 400])
def test_arrays_of_any_layout_work(k, disguise):
    code = Code(k, k // 2)
    symbols = random_block(code, 100, k + k // 2)
    assert np.array_equal(code.encode(disguise(symbols[:k])), symbols[k:])
    decoder = code.decoder(100)
    assert decoder.add(range(k // 4, len(symbols)), disguise(symbols[k // 4 :]))
    assert np.array_equal(decoder.source, symbols[:k])


@pytest.mark.parametrize(("lost", "method"), [(0, "none"), (100, "IT"), (980, "ML")])
@pytest.mark.parametrize("solver", ["inactivation", "gaussian"])
def test_the_decoder_tells_how_it_finished(solver, lost, method):
    code = Code(2000, 1000)
    symbols = random_block(code, 8, 3000)
    ids = np.random.default_rng(0).permutation(3000)[lost:]
    decoder = code.decoder(8, solver=solver)
    assert decoder.method is None
    assert decoder.add(ids, symbols[ids])
    assert decoder.method == method
    assert (decoder.operations > 0) == (lost > 0)


@pytest.mark.parametrize("solver", ["inactivation", "gaussian"])
def test_operations_count_the_xors_made(solver):
    code = Code(1000, 100, degree=1, ensemble="unconstrained")  # rows of 10 source symbols
    symbols = random_block(code, 8, 1100)
    decoder = code.decoder(8, solver=solver)
    assert decoder.add(range(1, 1100), symbols[1:])
    assert decoder.operations in (9, 10)  # nine neighbours, and one or two parity symbols


def test_a_decoder_that_was_interrupted_refuses_to_go_on(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    decoder, symbols = Code(10, 5).decoder(4), np.ones((10, 4), np.uint8)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fecstream.codec.decoder._place_unseen", interrupt)
        decoder.add(range(5), symbols[:5])
    with pytest.raises(FecError, match="cut short"):
        decoder.add(range(10), symbols)


def test_an_unfinished_block_has_no_source():
    decoder = Code(10, 5).decoder(4)
    assert not decoder.add([], np.empty((0, 4), np.uint8))
    for result in "source", "needed":
        with pytest.raises(FecError, match="not whole yet"):
            getattr(decoder, result)


@pytest.mark.parametrize(("k", "repair"), [(30000, 15000), (65536, 1000)])
def test_a_large_block_at_the_limit_takes_under_25_operations_a_symbol(k, repair):
    code = Code(k, repair)
    symbols = random_block(code, 8, k + repair)
    ids = np.random.default_rng(0).permutation(k + repair)[: k + 60]
    decoder = code.decoder(8)
    assert decoder.add(ids, symbols[ids])
    assert np.array_equal(decoder.source, symbols[:k])
    assert decoder.method == "ML"
    assert decoder.operations < 25 * k
