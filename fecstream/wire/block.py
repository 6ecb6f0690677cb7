"""The block assembler that streams and files share."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fecstream.codec import Code, Decoder, WorkLimitError
from fecstream.packets import Bytes, Integers, Packets
from fecstream.wire import kernels
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import MAX_BLOCK_SYMBOLS, Run
from fecstream.wire.packer import copied, matrix

# What Python spends on remembering a symbol and a chunk, beside their bytes.
SYMBOL_COST, _CHUNK_COST = 128, 640
_MERGED_BELOW = 2**15  # bytes in a chunk: under this, a copy costs less than a call


class BlockShape(NamedTuple):
    """All that a decoder must know of a block."""

    k: int
    repair: int
    seed: int
    symbol_size: int

    @classmethod
    def of(cls, run: Run) -> "BlockShape":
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
        self.shape: BlockShape | None = None
        self.count = 0
        """Distinct symbols."""
        self.chunks: list[Chunk] = []
        self.memory = 0
        self.source: Bytes | None = None
        """(k, symbol size), once `solve` has succeeded."""
        self._stats = stats
        self._source_count = 0
        self._last_id = -1
        self._seen: set[int] | None = None  # needed only once ids have come out of order
        self._highest_id = self._longest = 0  # of the symbols that came without a shape
        self._decoder: Decoder | None = None
        self._chunks_decoded = self._beyond_k = 0
        self._is_hopeless = False

    def add(self, run: Run, is_ours: bool = False) -> bool:
        """Keep the run's new symbols. False if there are none to keep.

        They are copied, unless the run `is_ours`: end to end in memory that nobody will reuse.
        """
        if refusal := self._refusal(run):
            drop(self._stats, refusal, len(run.ids))
            return False
        chunk = self._unseen(Chunk(run.ids, run.bodies))
        if not len(chunk.ids):
            return False
        if not is_ours or len(chunk.ids) < len(run.ids):
            chunk = Chunk(chunk.ids.copy(), copied(chunk.symbols))
        self.chunks.append(chunk)
        self.count += len(chunk.ids)
        self.memory += len(chunk.symbols.data) + SYMBOL_COST * len(chunk.ids) + _CHUNK_COST
        k = run.header.k
        self._source_count += int((chunk.ids < k).sum()) if k else len(chunk.ids)
        return True

    @property
    def is_worth_solving(self) -> bool:
        return (
            self.shape is not None
            and self.count >= self.shape.k
            and self._chunks_decoded < len(self.chunks)
            and not self._is_hopeless
        )

    def solve(self) -> None:
        """Give the decoder what is new. This is the heavy step, and may run on another thread."""
        assert self.shape is not None
        k, repair, seed, size = self.shape
        new, self._chunks_decoded = self.chunks[self._chunks_decoded :], len(self.chunks)
        try:
            if self._decoder is None:
                self._decoder = Code(k=k, repair=repair, seed=seed).decoder(symbol_size=size)
                self.memory += (k + self.count) * (size + SYMBOL_COST)
            for ids, symbols in _as_matrices(new, size):
                if self._decoder.add(ids, symbols):
                    self.source = self._decoder.source
                    if self._source_count < k:  # asked here, since it may take a second solve
                        self._beyond_k = self._decoder.needed - k
                    break
        except WorkLimitError:
            self._is_hopeless, self._decoder = True, None
            drop(self._stats, Drop.WORK_LIMIT, self.count)

    def count_as_finished(self) -> None:
        assert self.shape and self._decoder
        if self._source_count == self.shape.k:
            self._stats.blocks_intact += 1
            return
        self._stats.blocks_it += self._decoder.method != "ML"
        self._stats.blocks_ml += self._decoder.method == "ML"
        self._stats.symbols_recovered += self.shape.k - self._source_count
        self._stats.symbols_beyond_k += self._beyond_k

    def _refusal(self, run: Run) -> Drop | None:
        """Check that the run agrees with all that came before it, and learn the shape."""
        shape, highest_id, longest = self.shape, self._highest_id, self._longest
        if not run.header.k:
            highest_id = max(highest_id, int(run.ids.max()))
            longest = max(longest, int(run.bodies.lengths.max()))
        elif shape is None:
            shape = BlockShape.of(run)
        elif shape != BlockShape.of(run):
            return Drop.MALFORMED
        if highest_id >= MAX_BLOCK_SYMBOLS:
            return Drop.BLOCK_LIMIT
        if shape and (highest_id >= shape.k or longest > shape.symbol_size):
            return Drop.MALFORMED
        if shape and (self._is_hopeless or self.count >= shape.symbol_limit):
            return Drop.WORK_LIMIT
        self.shape, self._highest_id, self._longest = shape, highest_id, longest
        return None

    def _unseen(self, chunk: Chunk) -> Chunk:
        if self._seen is None:
            if chunk.ids[0] > self._last_id and kernels.is_increasing(chunk.ids):
                self._last_id = int(chunk.ids[-1])
                return chunk
            self._seen = {id_ for kept in self.chunks for id_ in kept.ids.tolist()}
        ids = chunk.ids.tolist()
        unseen = set(ids).difference(self._seen)
        self._seen |= unseen
        if len(unseen) == len(ids):
            return chunk
        drop(self._stats, Drop.DUPLICATE, len(ids) - len(unseen))
        places = {id_: place for place, id_ in enumerate(ids) if id_ in unseen}
        keep = np.fromiter(places.values(), np.int64, len(places))
        return Chunk(chunk.ids[keep], chunk.symbols[keep])


def _as_matrices(chunks: list[Chunk], size: int) -> Iterator[tuple[Integers, Bytes]]:
    """The chunks in order: large ones of full symbols as they are, the others merged and padded."""

    def is_ready(chunk: Chunk) -> bool:
        return _MERGED_BELOW <= len(chunk.symbols.data) == len(chunk.ids) * size

    for are_ready, group in itertools.groupby(chunks, is_ready):
        if are_ready:
            yield from ((ids, symbols.data.reshape(-1, size)) for ids, symbols in group)
        else:
            ids, batches = zip(*group, strict=True)
            yield np.concatenate(ids), matrix(batches, size)
