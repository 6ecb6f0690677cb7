"""`Code`: checks its arguments, and picks the construction that suits the block."""

import functools
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from fecstream.codec.arithmetic import gf256
from fecstream.codec.arrays import Ids, Symbols
from fecstream.codec.decoder import Decoder, Solver
from fecstream.codec.errors import (
    MAX_COUNT,
    MAX_ID,
    MAX_K,
    MAX_SYMBOL_SIZE,
    check_integer,
    check_number,
    check_symbols,
)
from fecstream.codec.matrices.ldpc import Ldpc
from fecstream.codec.matrices.matrix import Ensemble, paper_shape, tuned_shape
from fecstream.codec.solvers.gaussian import GaussianSolver
from fecstream.codec.solvers.inactivation import InactivationSolver
from fecstream.errors import ArgumentError

ENSEMBLES: tuple[Ensemble, ...] = get_args(Ensemble)


class Code:
    """A systematic, rateless erasure code for one block of `k` source symbols.

    Source symbols have ids `0 .. k - 1`, and symbol `i` of round `r` has id `k + r * repair + i`.
    Both ends must build it from the same arguments.

    Args:
        repair: repair symbols in a round.
        seed: selects the matrix, from 0 to 2**64 - 1.
        degree: ones in each source column. Giving this, `band_constant` or an ensemble other than
            "band" selects the paper's code as published, where they default to 5 and 3.
        ensemble: "band", "unconstrained", "constant-band" or "protograph".
        band_constant: shifts in the band ensemble go up to this times sqrt(z).
    """

    def __init__(
        self,
        k: int,
        repair: int,
        seed: int = 0,
        *,
        degree: int | None = None,
        ensemble: Ensemble = "band",
        band_constant: float | None = None,
    ) -> None:
        self._k = k = check_integer("k", k, 1, MAX_K)
        self._repair = repair = check_integer("repair", repair, 0, MAX_COUNT)
        self._seed = check_integer("seed", seed, 0, 2**64 - 1)
        if ensemble not in ENSEMBLES:
            raise ArgumentError(f"ensemble must be one of {ENSEMBLES}, not {ensemble!r}")
        key = np.uint64(self._seed)
        self._construction: Ldpc | gf256.Gf256
        if degree is not None or band_constant is not None or ensemble != "band":
            degree = check_integer("degree", 5 if degree is None else degree, 1, 32)
            constant = 3 if band_constant is None else band_constant
            constant = check_number("band_constant", constant, 0, 1000)
            self._construction = Ldpc(
                k, repair, paper_shape(repair, degree, ensemble, constant), key
            )
        elif repair <= gf256.most_repair(k):
            self._construction = gf256.Gf256(k, key)
        else:
            self._construction = Ldpc(k, repair, tuned_shape(k, repair), key)

    @property
    def k(self) -> int:
        return self._k

    @property
    def repair(self) -> int:
        return self._repair

    @property
    def seed(self) -> int:
        return self._seed

    def encode(self, source: Symbols, round: int = 0) -> Symbols:
        """One round of repair symbols: uint8 (k, size) gives a new uint8 (repair, size)."""
        last_round = (MAX_ID - self._k) // max(self._repair, 1) - 1
        first = self._k + check_integer("round", round, 0, last_round) * self._repair
        source = check_symbols("source", source, self._k)
        return self._construction.encode(source, first, self._repair)

    def encode_range(self, source: Symbols, first: int, count: int) -> Symbols:
        """The repair symbols with ids `first .. first + count - 1`, as a new uint8 (count, size).

        Each call makes a pass over the source, so ask for many symbols at once.
        """
        source = check_symbols("source", source, self._k)
        count = check_integer("count", count, 0, MAX_COUNT)
        first = check_integer("first", first, self._k, MAX_ID - count + 1)
        return self._construction.encode(source, first, count)

    def decoder(
        self, symbol_size: int, *, solver: Literal["inactivation", "gaussian"] = "inactivation"
    ) -> Decoder:
        """A decoder for one block of this code.

        Both solvers finish on the same symbol. "gaussian" is the paper's, and is far slower. A
        block over GF(256) has one way to be solved, and takes no notice.
        """
        symbol_size = check_integer("symbol_size", symbol_size, 1, MAX_SYMBOL_SIZE)
        if solver not in ("inactivation", "gaussian"):
            raise ArgumentError(f"solver must be 'inactivation' or 'gaussian', not {solver!r}")
        code, small_surplus = self._construction, self._k // 128 + 16
        start: Callable[[Ids], Solver]
        if isinstance(code, gf256.Gf256):
            start = functools.partial(gf256.Gf256Solver, code)
        elif solver == "gaussian":
            start, small_surplus = functools.partial(GaussianSolver, code), 0
        else:
            start = functools.partial(InactivationSolver, code)
        return Decoder(self._k, code.columns, symbol_size, start, small_surplus)
