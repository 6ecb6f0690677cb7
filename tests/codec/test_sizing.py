import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream.codec import Code
from fecstream.codec.matrices.ldpc import Ldpc
from fecstream.codec.matrices.matrix import MatrixShape
from fecstream.codec.sizing import _floor, failure_chance, repair_for
from fecstream.codec.solvers.inactivation import InactivationSolver
from tests.codec.plain import symbols_needed


@given(st.integers(1, 64), st.integers(0, 192), st.floats(0.001, 0.95))
def test_an_mds_block_fails_with_the_binomial_tail(k, repair, loss):
    sent = k + repair
    lost = range(repair + 1, sent + 1)
    tail = sum(math.comb(sent, n) * loss**n * (1 - loss) ** (sent - n) for n in lost)
    assert failure_chance(k, repair, loss) == pytest.approx(tail, rel=1e-6, abs=1e-200)


@given(
    st.integers(1, 300) | st.integers(1, 65536),
    st.floats(0, 0.999),
    st.sampled_from([1, 0.5, 1e-4, 1e-6, 1e-9, 1e-18]),
)
def test_the_repair_is_just_enough(k, loss, failure):
    repair = repair_for(k, loss, failure)
    assert failure_chance(k, repair, loss) <= failure
    assert repair == 0 or failure_chance(k, repair - 1, loss) > failure


def test_a_clean_link_needs_no_repair_and_a_dead_one_is_hopeless():
    assert repair_for(1000, 0, 1e-6) == 0
    assert failure_chance(1000, 1000, 1) == 1


@pytest.mark.parametrize("k", [4096, 8192])
def test_a_file_at_30_percent_loss_costs_at_most_1_55_times_its_size(k):
    assert (1 + repair_for(k, 0.3, 1e-6) / k) * 1400 / 1368 <= 1.55


@pytest.mark.parametrize("loss", [0.001, 0.01, 0.1, 0.2, 0.3, 0.35, 0.4, 0.5, 0.7, 0.9])
def test_the_floor_never_makes_a_block_cost_much_more_than_an_ideal_code(loss):
    for k in np.geomspace(65, 32768, 60).astype(int):
        ideal = (k * loss + 4.75 * math.sqrt(k * loss)) / (1 - loss)
        assert repair_for(k, loss, 1e-6) <= ideal + (25 + 0.003 * k) / (1 - loss)


@pytest.mark.parametrize(("k", "loss"), [(5, 0.2), (100, 0.4), (400, 0.02), (1500, 0.3), (80, 0.8)])
def test_blocks_fail_no_more_often_than_promised(k, loss):
    blocks, failure = 600, 0.05
    repair, rng = repair_for(k, loss, failure), np.random.default_rng(k)
    failures = sum(
        symbols_needed(Code(k, repair, seed), rng.permutation(k + repair))
        > rng.binomial(k + repair, 1 - loss)
        for seed in range(blocks)
    )
    assert 0 < failures <= blocks * failure + 2 * math.sqrt(blocks * failure)


def test_the_floor_is_right_for_a_code_weak_enough_to_show_it():
    k, loss, blocks = 300, 0.15, 4000
    shape = MatrixShape(block_rows=4, degree=3, expansion=38, max_shift=37)
    rng = np.random.default_rng(0)
    failures = 0
    for seed in range(blocks):
        ids = np.flatnonzero(rng.random(k + shape.rows) > loss)
        failures += not InactivationSolver(Ldpc(k, shape.rows, shape, np.uint64(seed)), ids).solved
    assert 0.5 < failures / blocks / _floor(k, shape.rows, shape, loss) <= 1
