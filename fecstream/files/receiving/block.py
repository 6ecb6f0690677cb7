"""One unfinished block of a broadcast, and when it is worth trying to decode."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fecstream.files.receiving.records import Records, record_type, records_of
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.decoding import BlockShape, Decoded, decode
from fecstream.wire.header import Run
from fecstream.wire.ids import IdOrder

_CHUNK_COST = 256  # what Python spends on an array, beside its bytes
_SHORTEST_LULL, _LONGEST_LULL = 0.02, 0.4


class Attempt(NamedTuple):
    decoded: Decoded
    duplicates: int
    distinct: Records | None
    """After a failure with duplicates: the symbols without them."""


class PendingBlock:
    """Its first `spooled` symbols are on disk, and the later ones in `chunks`.

    Duplicates are found only by an attempt, so that a block on disk needs no memory.
    """

    def __init__(self, shape: BlockShape, stats: PacketStats) -> None:
        self.shape = shape
        self.count = self.spooled = 0
        self.chunks: list[Records] = []
        self.memory = 0
        self.last_heard = float("-inf")
        self.is_decoding = False
        self._stats = stats
        self._tried = self._chunks_tried = self._failures = 0
        self._distinct, self._last_id = 0, -1  # counts only symbols that came in order

    @property
    def held_bytes(self) -> int:
        return min(self.count, self.shape.k) * self.shape.symbol_size

    @property
    def symbols_needed(self) -> int:
        """None while those it has may be enough."""
        if self.is_decoding or self.has_untried_symbols:
            return 0
        return max(self.shape.k - self.count, min(1 << self._failures, self.shape.k) // 2, 1)

    @property
    def has_untried_symbols(self) -> bool:
        return self.count >= self.shape.k and self.count > self._tried

    @property
    def has_symbols_to_spare(self) -> bool:
        """A few beyond k make success near certain. Each failure doubles the wait for more."""
        k = self.shape.k
        after_failures = self._tried + min(1 << self._failures, 1 + k // 8)
        return self.count >= min(max(k + k // 64, after_failures), self.shape.symbol_limit)

    @property
    def _is_sure_to_decode(self) -> bool:
        """If so, storing more would only cost time."""
        return not self._failures and self._distinct >= self.shape.k + self.shape.k // 16 + 64

    def is_ready(self, now: float) -> bool:
        lull = min(_SHORTEST_LULL * (1 << self._failures), _LONGEST_LULL)
        no_more_may_come = now - self.last_heard >= lull
        is_worth_trying = self.has_symbols_to_spare or no_more_may_come
        return is_worth_trying and self.has_untried_symbols and not self.is_decoding

    def add(self, run: Run, now: float) -> None:
        if BlockShape.of(run) != self.shape:
            drop(self._stats, Drop.MALFORMED, len(run.ids))
        elif self._is_sure_to_decode:
            self._stats.packets_unneeded += len(run.ids)
        elif self.count >= self.shape.symbol_limit:
            drop(self._stats, Drop.WORK_LIMIT, len(run.ids))
        else:
            self.last_heard = now
            self.chunks.append(records := records_of(run, self.shape.symbol_size))
            self.count += len(records)
            order = IdOrder.of(run.ids)
            self._distinct += len(records) * (order.is_rising and order.lowest > self._last_id)
            self._last_id = max(self._last_id, order.highest)
            self.memory += records.nbytes + _CHUNK_COST

    def restore(self, spooled: int) -> None:
        self.count += spooled
        self.spooled = spooled

    def release_chunks(self, count: int, were_spooled: bool) -> None:
        """Let go of the first `count` chunks."""
        symbols = sum(map(len, self.chunks[:count]))
        self.memory -= sum(chunk.nbytes + _CHUNK_COST for chunk in self.chunks[:count])
        del self.chunks[:count]
        if were_spooled:
            self.spooled += symbols
        else:
            self.count -= symbols
            self._distinct = max(0, self._distinct - symbols)
            self._tried = min(self._tried, self.count)

    def start_attempt(self, load: Callable[[Records], None]) -> Callable[[], Attempt]:
        """The job that tries all its symbols. `load` fills an array with the spooled ones."""
        self.is_decoding, self._tried, self._chunks_tried = True, self.count, len(self.chunks)
        return functools.partial(_attempt, self.shape, load, self.spooled, self.chunks.copy())

    def finish_attempt(self, attempt: Attempt) -> None:
        """If it brings distinct symbols, they replace all that was tried, on disk too."""
        drop(self._stats, Drop.DUPLICATE, attempt.duplicates)
        if attempt.decoded.source is not None:
            return
        self.is_decoding = False
        self._failures = min(self._failures + 1, 16)
        if (distinct := attempt.distinct) is not None:
            self.release_chunks(self._chunks_tried, were_spooled=True)
            self.chunks.insert(0, distinct)
            self.memory += distinct.nbytes + _CHUNK_COST
            self.spooled, self._tried = 0, len(distinct)
            self.count -= attempt.duplicates


def _attempt(
    shape: BlockShape, load: Callable[[Records], None], spooled: int, chunks: list[Records]
) -> Attempt:
    if spooled:
        chunks = [np.empty(spooled, record_type(shape.symbol_size)), *chunks]
        load(chunks[0])
    batches = [(chunk["id"].astype(np.int64), chunk["symbol"]) for chunk in chunks]
    ids = np.concatenate([ids for ids, _ in batches])
    is_rising = IdOrder.of(ids).is_rising
    firsts = np.arange(len(ids)) if is_rising else np.unique(ids, return_index=True)[1]
    duplicates = len(ids) - len(firsts)
    decoded = decode(shape, batches) if len(firsts) >= shape.k else Decoded(None, len(ids))
    must_shrink = duplicates and decoded.source is None
    distinct = np.concatenate(chunks)[np.sort(firsts)] if must_shrink else None
    return Attempt(decoded, duplicates, distinct)
