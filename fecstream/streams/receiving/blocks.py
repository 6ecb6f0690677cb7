"""Recovering a stream's lost frames from the repair of its blocks."""

import functools
import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fecstream.core import Job
from fecstream.packets import Bytes, Integers
from fecstream.streams.events import ReceiverStats
from fecstream.streams.receiving.buffer import FrameBuffer, MemoryAccount
from fecstream.wire import table
from fecstream.wire.counters import Drop, drop
from fecstream.wire.decoding import BlockShape, Decoded, Scattered, decode, lane_for
from fecstream.wire.header import MAX_BLOCK_SYMBOLS, Run
from fecstream.wire.packer import matrix, rows
from fecstream.wire.table import ADDRESS, LENGTH, ORIGIN, POSITION, RECOVERED, Table

_BLOCK_COST, _RUN_COST, _SYMBOL_COST = 1024, 512, 128  # what Python spends, beside the bytes
_EAGER_ATTEMPTS = 16

Outcome = tuple[Decoded, Integers, Bytes]
"""With the ids and the symbols that were recovered."""


@dataclass(slots=True)
class _Block:
    start: int
    source: int = 0
    """How many of its frames have arrived."""
    least_k: int = 0
    least_symbol_size: int = 0
    shape: BlockShape | None = None
    """Known once repair has arrived."""
    repair: list[tuple[Integers, Bytes]] = field(default_factory=list)
    repair_ids: set[int] = field(default_factory=set)
    memory: int = _BLOCK_COST
    attempts: int = 0
    surplus_wanted: int = 0
    """The symbols beyond k that the next attempt waits for."""
    is_decoded: bool = False
    is_hopeless: bool = False
    is_abandoned: bool = False

    @property
    def symbols(self) -> int:
        return self.source + len(self.repair_ids)

    @property
    def is_whole(self) -> bool:
        return self.is_decoded or (self.shape is not None and self.source == self.shape.k)

    @property
    def is_worth_decoding(self) -> bool:
        if self.shape is None or self.is_whole or self.is_hopeless:
            return False
        return self.symbols >= self.shape.k + self.surplus_wanted


class BlockRecovery:
    """Reads source frames from the buffer, and rebuilds the missing ones by jobs."""

    def __init__(self, buffer: FrameBuffer, memory: MemoryAccount, stats: ReceiverStats) -> None:
        self._buffer, self._memory, self._stats = buffer, memory, stats
        self._blocks: dict[int, _Block] = {}  # until the cursor has passed them
        self._starts: list[int] = []  # their positions, as a heap
        self._decodable: dict[int, _Block] = {}

    def __len__(self) -> int:
        return len(self._starts)

    def oldest_needed(self, cursor: int) -> int:
        """The first position whose frame may yet help to recover another."""
        return min(cursor, self._starts[0]) if self._starts else cursor

    def add_source(self, start: int, new: Table, least_size: int) -> bool:
        """Note frames that are about to enter the buffer. False if they contradict their block."""
        block = self._blocks.get(start) or self._open(start)
        least_k = new.item(-1, POSITION) - start + 1
        if block.shape and not _fits(block.shape, least_k, least_size):
            drop(self._stats, Drop.MALFORMED, len(new))
            return False
        if least_k > MAX_BLOCK_SYMBOLS:
            drop(self._stats, Drop.BLOCK_LIMIT, len(new))
            return False
        block.source += len(new)
        block.least_k = max(block.least_k, least_k)
        block.least_symbol_size = max(block.least_symbol_size, least_size)
        if block.shape:
            self._decodable[start] = block
        return True

    def add_repair(self, run: Run, cursor: int) -> None:
        start, shape, count = run.header.block, BlockShape.of(run), len(run.ids)
        block = self._blocks.get(start)
        if block is None and start + shape.k > cursor:
            block = self._open(start)
        if block and (refusal := self._learn_shape(block, shape, run)):
            drop(self._stats, refusal, count)
        elif block is None or block.is_whole:
            self._stats.packets_unneeded += count
        elif block.is_hopeless or block.symbols >= shape.symbol_limit:
            drop(self._stats, Drop.WORK_LIMIT, count)
        else:
            self._keep_repair(block, run, shape.symbol_size)

    def poll_job(self, on_recovered: Callable[[Table], None]) -> Job[Outcome] | None:
        """The decoding of a block that may have enough symbols. No frame may leave meanwhile."""
        while self._decodable:
            block = self._decodable.pop(next(iter(self._decodable)))
            if block.shape and block.is_worth_decoding:
                held = self._buffer.read(block.start, block.start + block.shape.k)
                # A block that was retired and opened again has not checked its earlier frames.
                fits = held[:, LENGTH] <= block.shape.symbol_size
                source, repair = held[fits & (held[:, ORIGIN] == block.start)], block.repair.copy()
                run = functools.partial(_recover, block.start, block.shape, source, repair)
                done = functools.partial(self._decoded, block, on_recovered)
                return Job(lane_for(block.shape), run, done)
        return None

    def abandon_oldest(self, horizon: int) -> int | None:
        """Have the first block retired next. Returns where it ends, if that is known."""
        if not self._starts:
            return None
        self._blocks[self._starts[0]].is_abandoned = True
        return self._end_of_first(horizon)

    def retire(self, cursor: float, horizon: int, skipped_until: int) -> None:
        """Let go of the blocks that the cursor has passed; of all, if it is infinite."""
        while self._starts:
            block, end = self._blocks[self._starts[0]], self._end_of_first(horizon)
            if not block.is_abandoned and (end or math.inf) > cursor:
                return
            del self._blocks[heapq.heappop(self._starts)]
            self._decodable.pop(block.start, None)
            self._memory.charge(-block.memory)
            if not block.is_decoded:
                is_intact = end == block.start + block.source
                self._stats.blocks_intact += is_intact
                self._stats.blocks_failed += not is_intact and skipped_until > block.start

    def _open(self, start: int) -> _Block:
        block = self._blocks[start] = _Block(start)
        heapq.heappush(self._starts, start)
        self._memory.charge(block.memory)
        return block

    def _end_of_first(self, horizon: int) -> int | None:
        """Where the first block ends at the latest, or None if it may still grow."""
        start = self._starts[0]
        if shape := self._blocks[start].shape:
            return start + shape.k
        if len(self._starts) > 1:
            return min(self._starts[1:3])  # the heap's second smallest
        return horizon if horizon > start else None

    def _learn_shape(self, block: _Block, shape: BlockShape, run: Run) -> Drop | None:
        if min(run.ids.tolist()) < shape.k:  # source is sent before k is known
            return Drop.MALFORMED
        if block.shape is None and _fits(shape, block.least_k, block.least_symbol_size):
            block.shape = shape
        return None if block.shape == shape else Drop.MALFORMED

    def _keep_repair(self, block: _Block, run: Run, size: int) -> None:
        new = {id_: n for n, id_ in enumerate(run.ids.tolist()) if id_ not in block.repair_ids}
        drop(self._stats, Drop.DUPLICATE, len(run.ids) - len(new))
        if not new:
            return
        kept = np.fromiter(new.values(), np.int64, len(new))
        block.repair.append((run.ids[kept], matrix([run.bodies[kept]], size)))
        block.repair_ids.update(new)
        block.memory += (cost := _RUN_COST + len(new) * (size + _SYMBOL_COST))
        self._memory.charge(cost)
        self._decodable[block.start] = block

    def _decoded(
        self, block: _Block, on_recovered: Callable[[Table], None], outcome: Outcome, now: float
    ) -> None:
        assert block.shape is not None
        decoded, ids, symbols = outcome
        decoded.count_in(self._stats)
        block.is_decoded, block.is_hopeless = decoded.source is not None, decoded.is_hopeless
        # An honest block needs a few attempts. One that keeps failing gets ever fewer.
        block.attempts += 1
        surplus = decoded.symbols - block.shape.k
        block.surplus_wanted = surplus + (1 if block.attempts < _EAGER_ATTEMPTS else surplus)
        if block.is_decoded:
            recovered = table.locate(block.start, ids, rows(symbols), RECOVERED)
            drop(self._stats, Drop.MALFORMED, decoded.recovered - len(recovered))
            self._memory.charge(_BLOCK_COST - block.memory)
            block.repair, block.repair_ids, block.memory = [], set(), _BLOCK_COST
            on_recovered(recovered)


def _fits(shape: BlockShape, k: int, symbol_size: int) -> bool:
    return k <= shape.k and symbol_size <= shape.symbol_size


def _recover(
    start: int, shape: BlockShape, source: Table, repair: list[tuple[Integers, Bytes]]
) -> Outcome:
    ids = source[:, POSITION] - start
    held = Scattered(ids, source[:, ADDRESS].copy(), source[:, LENGTH].copy())
    repair_ids, symbols = map(np.concatenate, zip(*repair, strict=True))
    decoded = decode(shape, [(repair_ids, symbols)], held)
    if decoded.source is None:
        return decoded, ids[:0], np.empty((0, shape.symbol_size), np.uint8)
    is_missing = np.ones(shape.k, np.bool_)
    is_missing[ids] = False
    (missing,) = is_missing.nonzero()
    return decoded, missing, decoded.source[missing]
