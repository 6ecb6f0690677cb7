"""A stream's frames in blocks."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fecstream.core import Job
from fecstream.packets import Packets
from fecstream.streams.events import SenderStats
from fecstream.streams.sending.queue import PacketQueue
from fecstream.wire import frames
from fecstream.wire.decoding import BlockShape, lane_for
from fecstream.wire.header import Header, Kind, seed_for
from fecstream.wire.packer import Packer, matrix, rows

_MOST_UNREPAIRED = 4


class BlockPlan(NamedTuple):
    size: int
    max_delay: float
    repair: Callable[[int], int]
    """For a block of so many frames."""


class _Block(NamedTuple):
    header: Header
    source: list[Packets]
    symbol_size: int

    @property
    def end(self) -> int:
        return self.header.block + self.header.k


class BlockWriter:
    """Fills one block at a time.

    In the packet queue, a block's repair stands before the next block's source. That is what lets a
    receiver take a later block as evidence that nothing more will come for an earlier one. Only a
    block that closed with no repair may get some later.
    """

    plan: BlockPlan

    def __init__(
        self, packer: Packer, queue: PacketQueue, stats: SenderStats, position: int
    ) -> None:
        self._packer, self._queue, self._stats = packer, queue, stats
        self.first_sequence = 0
        self.may_repair_later = False
        self._unrepaired: deque[_Block] = deque(maxlen=_MOST_UNREPAIRED)
        self.start_at(position)

    def start_at(self, position: int) -> None:
        self.position, self.k, self.closes_at = position, 0, math.inf
        self.seed = seed_for(self._packer.session, position)
        self._source: list[Packets] = []
        self._symbol_size = 0

    def add(self, labels: Sequence[int], payloads: list[bytes], now: float, age: int) -> None:
        first = 0
        while first < len(labels):
            if not self.k:
                self.first_sequence = labels[first] >> frames.SEQUENCE_SHIFT
                self.closes_at = now + self.plan.max_delay
            end = min(len(labels), first + max(1, self.plan.size - self.k))
            self._source.append(source := frames.pack(labels[first:end], payloads[first:end]))
            self._symbol_size = max(self._symbol_size, source.lengths.item(source.lengths.argmax()))
            header = Header(Kind.STREAM, self._packer.session, self.position, self.seed, age=age)
            self._queue.add(self._packer.pack(header, self.k, source))
            self.k, first = self.k + end - first, end
            if self.k >= self.plan.size:
                self.close()

    def close(self) -> None:
        """It gets repair for what it really holds."""
        if not self.k:
            return
        header = Header(Kind.STREAM, self._packer.session, self.position, self.seed, self.k)
        self._add_repair(_Block(header, self._source, self._symbol_size))
        self._stats.blocks += 1
        self.start_at(self.position + self.k)

    def repair_again(self) -> None:
        """Give the blocks that closed with no repair what the plan now says."""
        for _ in range(len(self._unrepaired)):
            self._add_repair(self._unrepaired.popleft())

    def forget_before(self, position: int) -> None:
        while self._unrepaired and self._unrepaired[0].end <= position:
            self._unrepaired.popleft()

    def _add_repair(self, block: _Block) -> None:
        packer, (header, source, size) = self._packer, block
        if not (repair := self.plan.repair(header.k)):
            if self.may_repair_later:
                self._unrepaired.append(block)
            return
        header = header._replace(repair=repair)

        def encode() -> Packets:
            return packer.pack(header, header.k, rows(header.code().encode(matrix(source, size))))

        lane = lane_for(BlockShape(header.k, repair, header.seed, size))
        self._queue.add(Job(lane, encode, self._queue.put_back))
        self._stats.repair_packets += repair
