"""H has the structure that the paper describes, and codewords satisfy it."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream.codec import Code, analysis, pseudo_band_order
from fecstream.codec.code import ENSEMBLES
from tests.codec.plain import random_block
from tests.codec.test_decoder import binary_codes, seeds


def dense_h(code):
    rows, columns = analysis.ones_of_h(code)
    matrix = np.zeros((rows.max() + 1, columns.max() + 1), int)
    np.add.at(matrix, (rows, columns), 1)
    return matrix


def source_blocks(code):
    """The 50 blocks on the source side of a code from the 5 x 15 base matrix."""
    z = code.k // 10
    return dense_h(code)[:, : code.k].reshape(5, z, 10, z).swapaxes(1, 2).reshape(50, z, z)


def assert_in_pseudo_band(matrix, a, b, max_shift):
    z = len(matrix) // a
    rows, columns = matrix[pseudo_band_order(a, z)][:, pseudo_band_order(b, z)].nonzero()
    p, q = a * (max_shift + 1), b * (max_shift + 1)
    ahead = a * columns - b * rows  # the paper's (a / b) j' - i', times b
    assert a * q == b * p  # so the band is p rows high, and q columns wide
    in_band = (-a * b <= ahead) & (ahead <= a * q)
    in_corner = -ahead >= b * (a * z - p)
    assert (in_band | in_corner).all()


@given(binary_codes, seeds)
def test_every_codeword_satisfies_h(code, seed):
    ldpc = analysis.equations_of(code)
    symbols = random_block(code, 9, ldpc.columns, seed)
    starts, terms = ldpc.matrix.checks
    assert ldpc.matrix.checks.height >= min(code.repair, code.k)
    for row in range(ldpc.matrix.checks.height):
        assert not np.bitwise_xor.reduce(symbols[terms[starts[row] : starts[row + 1]]]).any()
    assert (np.bincount(terms, minlength=code.k)[: code.k] == ldpc.shape.degree).all()


@given(st.integers(1, 6), st.integers(1, 12), st.integers(1, 40), st.integers(0, 39), seeds)
def test_any_quasi_cyclic_matrix_falls_in_the_pseudo_band(a, b, z, max_shift, seed):
    max_shift = min(max_shift, z - 1)
    base = np.random.default_rng(seed).integers(-1, max_shift + 1, (a, b))
    blocks = [[np.roll(np.identity(z), s, axis=1) * (s >= 0) for s in row] for row in base]
    assert_in_pseudo_band(np.block(blocks), a, b, max_shift)


@given(st.integers(12, 100), st.sampled_from([0.5, 1, 3]), seeds)
def test_the_band_code_falls_in_the_pseudo_band_but_for_its_last_block(z, constant, seed):
    matrix = dense_h(Code(10 * z, 5 * z, seed, band_constant=constant))
    matrix[-z:, -z:] = np.identity(z)
    assert_in_pseudo_band(matrix, 5, 15, int(constant * math.sqrt(z)))


def test_an_unconstrained_code_does_not():
    matrix = dense_h(Code(1000, 500, ensemble="unconstrained"))
    matrix[-100:, -100:] = np.identity(100)
    with pytest.raises(AssertionError):
        assert_in_pseudo_band(matrix, 5, 15, 30)


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_the_parity_side_is_a_staircase_of_blocks_that_ends_in_a_staircase(ensemble):
    z = 20
    expected = np.kron(np.identity(5) + np.eye(5, k=-1), np.identity(z))
    expected[-z:, -z:] += np.eye(z, k=-1)
    parity = dense_h(Code(10 * z, 5 * z, degree=5, ensemble=ensemble))[:, 10 * z :]
    assert np.array_equal(parity, expected)


@pytest.mark.parametrize(
    ("ensemble", "max_shift"), [("band", 24), ("constant-band", 42), ("unconstrained", 63)]
)
def test_circulants_take_every_shift_up_to_the_ensembles_largest(ensemble, max_shift):
    shifts = set()
    for seed in range(15):
        for block in source_blocks(Code(640, 320, seed, degree=5, ensemble=ensemble)):
            shifts.add(shift := block[0].argmax())
            assert np.array_equal(block, np.roll(np.identity(64), shift, axis=1))
    assert shifts == set(range(max_shift + 1))


def test_a_protograph_has_permutations_in_place_of_circulants():
    blocks = source_blocks(Code(640, 320, ensemble="protograph"))
    assert (blocks.sum(axis=1) == 1).all()
    assert (blocks.sum(axis=2) == 1).all()
    assert len({block.tobytes() for block in blocks}) == 50
    assert not any(np.array_equal(block, np.roll(block, (1, 1), (0, 1))) for block in blocks)


@pytest.mark.parametrize("seed", range(5))
def test_the_analysis_agrees_with_peeling_by_hand(seed):
    code = Code(200, 100, seed, degree=5)
    starts, terms = analysis.equations_of(code).matrix.checks
    rows = [set(row.tolist()) for row in np.split(terms, starts[1:-1])]
    order = np.random.default_rng(seed).permutation(300)
    known, count = set(), 0
    while len(known) < 300:
        known.add(order[count])
        count += 1
        while found := [row - known for row in rows if len(row - known) == 1]:
            known.update(*found)
    assert analysis.needed_by_peeling(code, order) == count
