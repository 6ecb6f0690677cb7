"""The symbols are wire format: they must never change."""

import re
from pathlib import Path

import numpy as np
import pytest

from fecstream.codec import Code
from tests.codec.plain import INVERSES, PRODUCTS, generator_rows, random_block

PAGE = Path(__file__).parents[2] / "docs" / "codec-format.md"


def vectors():
    rows = re.findall(r"\| (\d+) \| (\d+) \| (\d+) \| `([0-9a-f ]+)` \|", PAGE.read_text("utf-8"))
    assert rows
    return [(*map(int, numbers), bytes.fromhex(symbols)) for *numbers, symbols in rows]


@pytest.mark.parametrize(("k", "repair", "first", "symbols"), vectors())
def test_the_documented_vectors_hold(k, repair, first, symbols):
    source = np.array([[(i * i + i // 3) % 256] for i in range(k)], np.uint8)
    assert Code(k, repair, 7).encode_range(source, first, 8).tobytes() == symbols


@pytest.mark.parametrize("size", [5, 64, 333])
def test_a_small_block_is_its_source_times_a_cauchy_matrix(size):
    code = Code(20, 10)
    cauchy = INVERSES[np.arange(20, 256)[:, None] ^ np.arange(20)]
    assert np.array_equal(generator_rows(code, 256)[20:], cauchy)
    symbols = random_block(code, size, 256)
    expected = np.bitwise_xor.reduce(PRODUCTS[cauchy[:, :, None], symbols[:20]], axis=1)
    assert np.array_equal(symbols[20:], expected)
