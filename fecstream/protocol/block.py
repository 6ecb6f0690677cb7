"""The block assembler that streams and files share."""

from typing import NamedTuple

import numpy as np

from fecstream.codec import Code, Decoder, WorkLimitError
from fecstream.packets import Bytes, Integers, Packets
from fecstream.protocol.counters import Drop, PacketStats, drop
from fecstream.protocol.packer import copied, matrix
from fecstream.protocol.wire import MAX_K, Run

# What Python spends on remembering a symbol and a chunk, beside their bytes.
_SYMBOL_COST, _CHUNK_COST = 128, 640


class Shape(NamedTuple):
    """All that a decoder must know of a block."""

    k: int
    repair: int
    seed: int
    symbol_size: int

    @classmethod
    def of(cls, run: Run) -> "Shape":
        return cls(run.header.k, run.header.repair, run.header.seed, int(run.bodies.lengths[0]))

    @property
    def symbol_limit(self) -> int:
        """Far more symbols than any honest block needs."""
        return 2 * self.k + 256


class Chunk(NamedTuple):
    """Symbols that arrived together."""

    ids: Integers
    symbols: Packets


class Block:
    """The symbols of one block, as they arrive.

    Nothing is allocated for what a header claims: there is no decoder until k symbols are in.
    A stream's source symbols come before its shape is known, and may be shorter than the rest.
    """

    def __init__(self, stats: PacketStats) -> None:
        self.shape: Shape | None = None
        self.ids: set[int] = set()
        self.chunks: list[Chunk] = []
        self.memory = 0
        self.source: Bytes | None = None
        """(k, symbol size), once `solve` has succeeded."""
        self._stats = stats
        self._source_count = 0
        self._highest_id = self._longest = 0  # of the symbols that came without a shape
        self._decoder: Decoder | None = None
        self._chunks_decoded = 0
        self._is_hopeless = False

    def add(self, run: Run) -> Chunk | None:
        """Keep a copy of the run's new symbols, and return it."""
        if refusal := self._refusal(run):
            drop(self._stats, refusal, len(run.ids))
            return None
        chunk = self._unseen(Chunk(run.ids, run.bodies))
        if not len(chunk.ids):
            return None
        chunk = Chunk(chunk.ids.copy(), copied(chunk.symbols))
        self.chunks.append(chunk)
        self.memory += len(chunk.symbols.data) + _SYMBOL_COST * len(chunk.ids) + _CHUNK_COST
        k = run.header.k
        self._source_count += int((chunk.ids < k).sum()) if k else len(chunk.ids)
        return chunk

    @property
    def is_intact(self) -> bool:
        """Have all the source symbols arrived?"""
        return self.shape is not None and self._source_count == self.shape.k

    @property
    def is_worth_solving(self) -> bool:
        return (
            self.shape is not None
            and len(self.ids) >= self.shape.k
            and self._chunks_decoded < len(self.chunks)
            and not self._is_hopeless
        )

    def solve(self) -> None:
        """Give the decoder what is new. This is the heavy step, and may run on another thread."""
        assert self.shape is not None
        k, repair, seed, size = self.shape
        new, self._chunks_decoded = self.chunks[self._chunks_decoded :], len(self.chunks)
        ids = np.concatenate([chunk.ids for chunk in new])
        try:
            if self._decoder is None:
                self._decoder = Code(k=k, repair=repair, seed=seed).decoder(symbol_size=size)
                self.memory += (k + len(ids)) * (size + _SYMBOL_COST)
            if self._decoder.add(ids, matrix([chunk.symbols for chunk in new], size)):
                self.source = self._decoder.source
        except WorkLimitError:
            self._is_hopeless, self._decoder = True, None
            drop(self._stats, Drop.WORK_LIMIT, len(self.ids))

    def count_as_finished(self) -> None:
        if self._decoder is None or self.is_intact:
            self._stats.blocks_intact += 1
            return
        assert self.shape is not None
        self._stats.blocks_it += self._decoder.method != "ML"
        self._stats.blocks_ml += self._decoder.method == "ML"
        self._stats.symbols_recovered += self.shape.k - self._source_count
        self._stats.symbols_beyond_k += self._decoder.needed - self.shape.k

    def _refusal(self, run: Run) -> Drop | None:
        """Check that the run agrees with all that came before it, and learn the shape."""
        shape, highest_id, longest = self.shape, self._highest_id, self._longest
        if not run.header.k:
            highest_id = max(highest_id, int(run.ids.max()))
            longest = max(longest, int(run.bodies.lengths.max()))
        elif shape is None:
            shape = Shape.of(run)
        elif shape != Shape.of(run):
            return Drop.MALFORMED
        if highest_id >= MAX_K:
            return Drop.BLOCK_LIMIT
        if shape and (highest_id >= shape.k or longest > shape.symbol_size):
            return Drop.MALFORMED
        if shape and (self._is_hopeless or len(self.ids) >= shape.symbol_limit):
            return Drop.WORK_LIMIT
        self.shape, self._highest_id, self._longest = shape, highest_id, longest
        return None

    def _unseen(self, chunk: Chunk) -> Chunk:
        ids = chunk.ids.tolist()
        unseen = set(ids).difference(self.ids)
        self.ids |= unseen
        if len(unseen) == len(ids):
            return chunk
        drop(self._stats, Drop.DUPLICATE, len(ids) - len(unseen))
        places = {id_: place for place, id_ in enumerate(ids) if id_ in unseen}
        keep = np.fromiter(places.values(), np.int64, len(places))
        return Chunk(chunk.ids[keep], chunk.symbols[keep])
