"""Encoding, rounds, and the checks on arguments."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream.codec import Code, pseudo_band_order, sizing
from fecstream.codec.matrices import ldpc
from fecstream.errors import ArgumentError
from tests.codec.plain import random_block
from tests.codec.test_format import vectors


@given(st.integers(1, 800), st.integers(0, 1000), st.integers(0, 1500), st.integers(0, 500))
def test_a_symbol_is_the_same_in_whatever_range_it_is_asked_for(k, repair, skip, count):
    code = Code(k, repair, seed=3)
    symbols = random_block(code, 70, k + 2000)
    part = code.encode_range(symbols[:k], k + skip, count)
    assert np.array_equal(part, symbols[k + skip :][:count])
    assert part.flags.c_contiguous


@pytest.mark.parametrize(("k", "repair"), [(10, 5), (300, 0), (1000, 130), (300, 900)])
def test_rounds_follow_each_other(k, repair):
    code = Code(k, repair)
    symbols = random_block(code, 5, k + 3 * repair)
    rounds = [code.encode(symbols[:k], round=number) for number in range(3)]
    assert np.array_equal(np.concatenate(rounds), symbols[k:])


@pytest.mark.parametrize("k", [10, 1000])
def test_distant_rounds_alone_give_the_block(k):
    code = Code(k, k // 2)
    source = random_block(code, 5, k)
    decoder = code.decoder(5)
    for number in 10**3, 10**7, 10**12:
        first = k + number * code.repair
        done = decoder.add(range(first, first + code.repair), code.encode(source, round=number))
    assert done
    assert np.array_equal(decoder.source, source)


def test_fountain_symbols_are_encoded_without_drawing_the_matrix(monkeypatch):
    symbols = random_block(Code(1000, 300), 5, 1600)
    monkeypatch.setattr(ldpc, "build", lambda *_: pytest.fail("drew the matrix for the fountain"))
    assert np.array_equal(Code(1000, 300).encode_range(symbols[:1000], 1300, 300), symbols[1300:])


BLOCK = np.zeros((10, 4), np.uint8)
CODE = Code(10, 5)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: Code(0, 5), "k"),
        (lambda: Code(65537, 5), "k"),
        (lambda: Code(10.0, 5), "k"),
        (lambda: Code(True, 5), "k"),
        (lambda: Code(10, -1), "repair"),
        (lambda: Code(10, 5, -1), "seed"),
        (lambda: Code(10, 5, 2**64), "seed"),
        (lambda: Code(10, 5, degree=0), "degree"),
        (lambda: Code(10, 5, ensemble="banded"), "ensemble"),
        (lambda: Code(10, 5, band_constant=float("nan")), "band_constant"),
        (lambda: CODE.encode(BLOCK[1:]), "source"),
        (lambda: CODE.encode(BLOCK[:, :0]), "source"),
        (lambda: CODE.encode(BLOCK[:, 0]), "source"),
        (lambda: CODE.encode(BLOCK.astype(np.int8)), "source"),
        (lambda: CODE.encode(bytes(40)), "source"),
        (lambda: CODE.encode(BLOCK, round=-1), "round"),
        (lambda: CODE.encode(BLOCK, round=2**62), "round"),
        (lambda: CODE.encode_range(BLOCK, 9, 1), "first"),
        (lambda: CODE.encode_range(BLOCK, 10, -1), "count"),
        (lambda: CODE.decoder(0), "symbol_size"),
        (lambda: CODE.decoder(4, solver="magic"), "solver"),
        (lambda: CODE.decoder(4).add([-1], BLOCK[:1]), "ids"),
        (lambda: CODE.decoder(4).add([2**63], BLOCK[:1]), "ids"),
        (lambda: CODE.decoder(4).add([2**70], BLOCK[:1]), "ids"),
        (lambda: CODE.decoder(4).add([0.0], BLOCK[:1]), "ids"),
        (lambda: CODE.decoder(4).add([[0], [1, 2]], BLOCK[:2]), "ids"),
        (lambda: CODE.decoder(4).add(0, BLOCK[:1]), "ids"),
        (lambda: CODE.decoder(4).add([0, 1], BLOCK[:1]), "symbols"),
        (lambda: CODE.decoder(5).add([0], BLOCK[:1]), "symbols"),
        (lambda: pseudo_band_order(0, 5), "blocks"),
        (lambda: sizing.repair_for(10, 1, 1e-6), "loss"),
        (lambda: sizing.repair_for(10, 0.1, 0), "failure"),
        (lambda: sizing.failure_chance(10, 5, "10%"), "loss"),
    ],
)
def test_a_bad_argument_is_refused_by_name(call, named):
    with pytest.raises(ArgumentError, match=f"^{named} must be"):
        call()


ON_A_PLAIN_PROCESSOR = """
import gc, json, sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from fecstream.codec import Code
from fecstream.codec import sizing
from fecstream.codec import warm_up

def compiled():
    return sum(len(item.signatures) for item in gc.get_objects() if isinstance(item, Dispatcher))

warm_up()
before, symbols = compiled(), []
for k, repair, first in json.load(sys.stdin):
    code, index = Code(k, repair, 7), np.arange(k)
    source = np.broadcast_to(((index * index + index // 3) % 256).astype(np.uint8), (333, k)).T
    symbols.append(code.encode_range(source, first, 8).T.tolist())
    sent = np.concatenate((source, code.encode_range(source, k, k + 50)))
    for lost in 1, k // 3, k:
        decoder = code.decoder(333)
        for ids in np.array_split(np.arange(lost, len(sent), dtype=np.uint32), 1 + lost % 7):
            decoder.add(ids, sent[ids])
        assert np.array_equal(decoder.source, source) and decoder.needed >= k
    sizing.repair_for(k, 0.25, 1e-6), sizing.failure_chance(k, repair, np.float32(0.5))
print(json.dumps({"symbols": symbols, "compiled_later": compiled() - before}))
"""


@pytest.fixture(scope="module")
def fresh_process():
    answer = subprocess.run(
        [sys.executable, "-c", ON_A_PLAIN_PROCESSOR],
        input=json.dumps([vector[:3] for vector in vectors()]),
        env=os.environ | {"NUMBA_CPU_NAME": "generic"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(answer.stdout)


def test_a_processor_without_wide_vectors_gives_the_same_bytes(fresh_process):
    assert fresh_process["symbols"] == [[list(vector[3])] * 333 for vector in vectors()]


def test_nothing_compiles_after_the_warm_up(fresh_process):
    assert fresh_process["compiled_later"] == 0
