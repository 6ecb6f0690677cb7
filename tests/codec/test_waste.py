"""How many symbols beyond k a block needs. `benchmarks/codec_waste.py` measures it more finely."""

import itertools

import numpy as np
import pytest

from fecstream.codec import Code
from tests.codec.plain import random_block, symbols_needed


def extra_symbols(k, repair, blocks, draw_ids):
    rng = np.random.default_rng(k + repair)
    return np.array([symbols_needed(Code(k, repair, s), draw_ids(rng)) - k for s in range(blocks)])


def test_any_k_symbols_of_a_tiny_block_give_it():
    code = Code(4, 6)
    symbols = random_block(code, 3, 10)
    for ids in map(list, itertools.combinations(range(10), 4)):
        decoder = code.decoder(3)
        assert decoder.add(ids, symbols[ids])
        assert np.array_equal(decoder.source, symbols[:4])


@pytest.mark.parametrize(
    ("k", "repair", "blocks", "most"),
    [
        (1, 255, 20, 0),
        (64, 192, 50, 0),
        (192, 64, 20, 0),
        (65, 65, 100, 3),
        (200, 100, 100, 3),
        (257, 3, 100, 3),
        (1000, 50, 100, 6),
        (1013, 769, 100, 5),
        (2000, 1000, 100, 5),
        (2000, 6000, 20, 20),
        (10000, 500, 20, 6),
        (10000, 5000, 20, 15),
        (30000, 15000, 5, 45),
    ],
)
def test_few_extra_symbols_are_needed_in_random_order(k, repair, blocks, most):
    assert extra_symbols(k, repair, blocks, lambda rng: rng.permutation(k + repair)).mean() <= most


@pytest.mark.parametrize(("k", "repair"), [(2000, 1000), (4096, 532), (4096, 4096), (1000, 0)])
def test_repair_symbols_alone_give_the_block(k, repair):
    assert extra_symbols(k, repair, 10, lambda rng: np.arange(k, 3 * k)).max() <= k / 100 + 5


@pytest.mark.parametrize("loss", [0.002, 0.1, 0.6, 0.9, 0.99])
@pytest.mark.parametrize("repair", [0, 130, 500])
def test_a_carousel_wastes_at_most_2_percent_wherever_it_is_joined(repair, loss):
    def join(rng):
        first = rng.choice([0, rng.integers(3000)])
        return first + np.cumsum(rng.geometric(1 - loss, 1100)) - 1

    assert extra_symbols(1000, repair, 8, join).max() <= 20


@pytest.mark.parametrize("start", [0, 1100, 1500, 1750, 1950])
def test_a_burst_costs_no_more_than_scattered_losses(start):
    def failures(lose):
        rng = np.random.default_rng(start)
        orders = (np.roll(lose(rng), -994) for _ in range(150))  # the lost come last
        return sum(symbols_needed(Code(2000, 1000, s), ids) > 2006 for s, ids in enumerate(orders))

    scattered = failures(lambda rng: rng.permutation(3000))
    burst = failures(lambda rng: np.roll(np.arange(3000), -start))
    assert scattered > 0
    assert burst <= scattered + 2 * scattered**0.5


@pytest.mark.parametrize(
    ("k", "repair", "on_source"),
    [(8192, 4096, 32), (8192, 4096, 128), (8192, 1073, 24), (8192, 1073, 644), (8192, 16384, 32)],
)
def test_nor_does_a_burst_that_runs_on_into_the_repair(k, repair, on_source):
    scattered = extra_symbols(k, repair, 40, lambda rng: rng.permutation(k + repair))
    ids = np.roll(np.arange(k + repair), on_source - k - repair)  # the lost come last
    assert extra_symbols(k, repair, 40, lambda rng: ids).mean() <= scattered.mean() + 0.5
