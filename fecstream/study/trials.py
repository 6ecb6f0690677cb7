"""One random block, sent once. Each function returns what was measured."""

import numpy as np

from fecstream.codec import Code, analysis
from fecstream.codec.arrays import Ids
from fecstream.codec.code import ENSEMBLES
from fecstream.codec.matrices.matrix import Ensemble
from fecstream.errors import FecError
from fecstream.study.codewords import count_light

# The paper's four ensembles go with the paper's solver; None is fecstream's own code and solver.
CODES: tuple[Ensemble | None, ...] = (*ENSEMBLES, None)

_SYMBOL_SIZE = 8  # enough to tell a right block from a wrong one
_HEAVIEST_CODEWORD = 16  # the search slows sharply from here on


def name_of(ensemble: Ensemble | None) -> str:
    return ensemble or "default"


def draw_block(rng: np.random.Generator, ensemble: Ensemble | None, k: int) -> tuple[Code, Ids]:
    """A fresh code of rate 2/3, and a random order for its symbols to arrive in."""
    seed = int(rng.integers(2**63))
    if ensemble is None:
        code = Code(k, k // 2, seed)
    else:
        code = Code(k, k // 2, seed, degree=5, ensemble=ensemble)
    return code, rng.permutation(k + code.repair)


def it_inefficiency(rng: np.random.Generator, ensemble: Ensemble | None, k: int) -> float:
    return analysis.needed_by_peeling(*draw_block(rng, ensemble, k)) / k


def ml_inefficiency(rng: np.random.Generator, ensemble: Ensemble | None, k: int) -> float:
    return analysis.needed_by_ml(*draw_block(rng, ensemble, k)) / k


def light_codewords(rng: np.random.Generator, ensemble: Ensemble | None, k: int) -> Ids:
    """How many a fresh code has of each weight."""
    return count_light(draw_block(rng, ensemble, k)[0], _HEAVIEST_CODEWORD)


def worst_case_operations(rng: np.random.Generator, ensemble: Ensemble | None, k: int) -> float:
    """The cost of decoding from the fewest symbols that will do."""
    code, order = draw_block(rng, ensemble, k)
    return _operations(rng, code, order[: analysis.needed_by_ml(code, order)], ensemble)


def operations_at_loss(
    rng: np.random.Generator, ensemble: Ensemble | None, k: int, loss: float
) -> float:
    """The cost of decoding from all that a memoryless channel lets through. NaN if it fails."""
    code, order = draw_block(rng, ensemble, k)
    return _operations(rng, code, order[: rng.binomial(len(order), 1 - loss)], ensemble)


def _operations(rng: np.random.Generator, code: Code, ids: Ids, ensemble: Ensemble | None) -> float:
    source = rng.integers(0, 256, (code.k, _SYMBOL_SIZE), np.uint8)
    symbols = np.concatenate((source, code.encode(source)))
    decoder = code.decoder(_SYMBOL_SIZE, solver="gaussian" if ensemble else "inactivation")
    if not decoder.add(ids, symbols[ids]):
        return np.nan
    if not np.array_equal(decoder.source, source):
        raise FecError(f"wrong bytes from the {name_of(ensemble)} code with seed {code.seed}")
    return decoder.operations
