import numpy as np
import pytest

from fecstream.codec import Code
from fecstream.codec.analysis import needed_by_ml
from fecstream.study.codewords import count_light, floor_of


@pytest.mark.parametrize(
    ("code", "heaviest"),
    [
        (Code(200, 100, 1, degree=5), 12),
        (Code(200, 100, 1, degree=3, ensemble="protograph"), 9),
        (Code(300, 20, 1), 6),
        (Code(270, 257, 1), 40),  # wide rows, of which three are not in the first round
    ],
)
def test_the_search_finds_what_encoding_every_pair_finds(code, heaviest):
    parities = code.encode(np.eye(code.k, dtype=np.uint8)).T.astype(float)
    ones = parities.sum(axis=1)
    pairs = 2 + ones + ones[:, None] - 2 * parities @ parities.T
    weights = np.concatenate((1 + ones, pairs[np.triu_indices(code.k, 1)])).astype(int)
    expected = np.bincount(weights)[: heaviest + 1]
    assert expected.any()
    assert count_light(code, heaviest).tolist() == expected.tolist()


def test_a_bad_draw_fails_as_often_as_its_light_codewords_predict():
    code, rng = Code(2000, 1000, 4903272657626834248, degree=5), np.random.default_rng(0)
    failures = sum(
        needed_by_ml(code, rng.permutation(3000)) > rng.binomial(3000, 0.72) for _ in range(300)
    )
    assert failures > 50
    assert failures / 300 == pytest.approx(floor_of(count_light(code, 8), 0.28), abs=0.06)
