"""Decoding a block from the symbols that have arrived, for streams and files alike.

Nothing is allocated for what a header claims: a receiver only keeps symbols until k are in, and
then runs `decode` as a job.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fecstream.codec import Code, WorkLimitError
from fecstream.codec.decoder import place_source
from fecstream.core import Lane
from fecstream.packets import Bytes, Integers
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import Run


class BlockShape(NamedTuple):
    """All that a decoder must know of a block."""

    k: int
    repair: int
    seed: int
    symbol_size: int

    @classmethod
    def of(cls, run: Run) -> "BlockShape":
        return cls(run.header.k, run.header.repair, run.header.seed, run.bodies.lengths.item(0))

    @property
    def symbol_limit(self) -> int:
        """Far more symbols than any honest block needs."""
        return 2 * self.k + 256


class Scattered(NamedTuple):
    """Distinct source symbols, none too long. They may lack their padding."""

    ids: Integers
    addresses: Integers
    lengths: Integers


class Decoded(NamedTuple):
    """The outcome of one attempt."""

    source: Bytes | None
    """(k, symbol size), or None if the symbols were too few."""
    symbols: int
    """How many it was given."""
    is_hopeless: bool = False
    recovered: int = 0
    used_elimination: bool = False
    beyond_k: int = 0

    def count_in(self, stats: PacketStats) -> None:
        if self.is_hopeless:
            drop(stats, Drop.WORK_LIMIT, self.symbols)
        elif self.source is not None:
            stats.blocks_intact += not self.recovered
            stats.blocks_ml += self.used_elimination
            stats.blocks_it += bool(self.recovered) and not self.used_elimination
            stats.symbols_recovered += self.recovered
            stats.symbols_beyond_k += self.beyond_k


def decode(
    shape: BlockShape, batches: Iterable[tuple[Integers, Bytes]], held: Scattered | None = None
) -> Decoded:
    """Try to rebuild a block from what is `held`, then batches of ids and their symbols."""
    k, repair, seed, size = shape
    decoder = Code(k=k, repair=repair, seed=seed).decoder(symbol_size=size)
    is_missing, count = np.ones(k, np.bool_), 0
    if held:
        place_source(decoder, *held)
        is_missing[held.ids], count = False, len(held.ids)
    try:
        for ids, symbols in batches:
            count += len(ids)
            is_missing[ids[ids < k]] = False
            decoder.add(ids, symbols)
    except WorkLimitError:
        return Decoded(None, count, is_hopeless=True)
    if decoder.method is None:
        return Decoded(None, count)
    recovered = int(np.count_nonzero(is_missing))
    beyond_k = decoder.needed - k if recovered else 0
    used_elimination = bool(recovered) and decoder.method == "ML"
    return Decoded(decoder.source, count, False, recovered, used_elimination, beyond_k)


def lane_for(shape: BlockShape) -> Lane:
    """Where to code a block. A millisecond or two of work is not worth a trip to a thread."""
    symbols = shape.k + shape.repair
    is_light = symbols <= 2048 and symbols * shape.symbol_size <= 2 * 2**20
    return Lane.INLINE if is_light else Lane.CODING
