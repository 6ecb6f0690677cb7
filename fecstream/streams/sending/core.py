"""The sending core of a stream: messages in, packets out on request."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Never

from fecstream.core import Core, Job, Transmit
from fecstream.errors import ClosedError
from fecstream.packets import Packets
from fecstream.streams.config import SenderConfig
from fecstream.streams.sending.backlog import MESSAGE_COST, Backlog, cost
from fecstream.streams.sending.spacing import LARGE_MESSAGE, BurstSpacer
from fecstream.wire import frames, protection
from fecstream.wire.decoding import BlockShape, lane_for
from fecstream.wire.header import (
    MAX_BLOCK_BYTES,
    MAX_POSITION,
    MAX_REPAIR,
    MIN_PACKET_SIZE,
    Header,
    Kind,
    seed_for,
)
from fecstream.wire.packer import Packer, matrix, rows
from fecstream.wire.protection import STREAM_FAILURE

MARK_INTERVAL = 0.5
"""An idle sender says this often where it stands, which shows a receiver what it has missed."""
ENDING_INTERVAL = 0.003
"""Between the copies of the last mark, so that one burst of loss cannot take them all."""
_PACKING_SECONDS = 0.002  # of the link's time, since what is packed can no longer expire
_PACKETS_PER_TRANSMIT = 256


@dataclass(slots=True)
class SenderStats:
    """A stream sender's counters. Those that it hands out are snapshots."""

    messages_sent: int = 0
    blocks: int = 0
    source_packets: int = 0
    repair_packets: int = 0
    packets: int = 0
    """Handed to the system: source, repair and marks."""
    bytes: int = 0
    send_errors: int = 0
    """Packets that the system refused, as when there is no route."""
    messages_dropped: int = 0
    """By a tunnel, for having waited too long. They are never sent, and make no gap."""


@dataclass(slots=True)
class _Block:
    """The block that is being filled."""

    position: int
    seed: int
    source: list[Packets] = field(default_factory=list)
    k: int = 0
    first_sequence: int = 0
    closes_at: float = math.inf


class StreamSender(Core[Never]):
    """Messages wait in a queue. Whenever the outbox is empty, they all move there as packets.

    In the outbox, a block's repair stands before the next block's source. That is what lets a
    receiver take a later block as evidence that nothing more will come for an earlier one.
    """

    def __init__(
        self,
        config: SenderConfig,
        packer: Packer,
        now: float,
        position: int = 0,
        *,
        max_queue_age: float = math.inf,
    ) -> None:
        super().__init__()
        self.stats = SenderStats()
        self.session = packer.session
        self.room = 0
        """The bytes that may still be queued. A caller that can wait does so until it is over 0."""
        self._packer, self._frame_size = packer, config.packet_size - packer.overhead
        self.packet_size = config.packet_size
        self._backlog, self._spacer = Backlog(max_queue_age), BurstSpacer()
        self._outbox: deque[Packets | Job[Packets]] = deque()
        self._is_encoding = False  # the repair that belongs at the head of the outbox
        self._capacity = self._room_in_outbox = 0
        self._block = _Block(position, seed_for(self.session, position))
        self._sequence = position  # of the next message
        self._started, self._next_mark = now, now + MARK_INTERVAL
        self._endings_left = self._marks = 0
        self.configure(config, now)

    @property
    def rate(self) -> float:
        return self.config.rate

    @property
    def deadline(self) -> float:
        if self._outbox and self._spacer.resumes_at > -math.inf:
            return self._spacer.resumes_at
        if self._outbox or self._is_encoding:
            return math.inf
        return min(self._next_mark, self._block.closes_at)

    @property
    def is_idle(self) -> bool:
        """Has it given out every packet that it has been asked to send?"""
        return not (
            self._backlog.messages or self._outbox or self._is_encoding or self._endings_left
        )

    def configure(self, config: SenderConfig, now: float) -> None:
        """Set the rate, and how blocks are formed from the next message on."""
        self.flush(now)
        self.config = config
        # Source and repair alike must fit a receiver's limit on one block.
        fitting = MAX_BLOCK_BYTES // (config.packet_size - self._packer.overhead)
        self._block_size = protection.largest_k(
            config, min(config.block_size, fitting), min(MAX_REPAIR, fitting), STREAM_FAILURE
        )
        # About 50 ms of a paced link: enough for efficient blocks, little enough to stay live.
        capacity = int(min(2**19, max(2**15, config.rate / 8 * 0.05)))
        self.room += capacity - self._capacity
        self._capacity = capacity

    def limit_packet_size(self, size: int) -> None:
        """Fit the path from the next frame on. A later call may go back up, to `packet_size`."""
        size = max(MIN_PACKET_SIZE, min(size, self.config.packet_size))
        if size < self.packet_size:
            self._close_block()  # its repair is as long as its longest frame
        self.packet_size, self._frame_size = size, size - self._packer.overhead

    def write(self, message: bytes) -> None:
        self._backlog.messages.append(message)
        self.room -= len(message) + MESSAGE_COST

    def write_many(self, messages: list[bytes], now: float = math.inf) -> None:
        """Given `now`, they are dropped if they have to wait for longer than `max_queue_age`."""
        self._backlog.extend(messages, now)
        self.room -= cost(messages)
        if now < math.inf:
            self._drop_expired(now)

    def flush(self, now: float) -> None:
        """Close the open block after all that has been written."""
        self._pack_queue(now, math.inf)
        self._close_block()

    def end(self, now: float) -> None:
        """Flush, and tell the receivers that the stream is over."""
        self.flush(now)
        self._endings_left = protection.copies(self.config, STREAM_FAILURE)
        self._next_mark = now

    def tick(self, now: float, is_drained: bool) -> None:
        if self._outbox:
            self._spacer.budget(0, now)
        else:
            self._fill_outbox(now)

    def poll_transmit(self, now: float, budget: int) -> Transmit | None:
        if self._is_encoding:
            return None
        if not self._outbox:
            if self._backlog.messages:
                self._fill_outbox(now)
            if not self._outbox:
                return None
        if self._spacer.is_active and not (budget := self._spacer.budget(budget, now)):
            return None
        head = self._outbox.popleft()
        if isinstance(head, Job):  # started only now, so that no source waits for it
            self._is_encoding = True
            self.jobs.append(head)
            return None
        packets, size = self._take_within(budget, head)
        self.stats.packets += len(packets)
        self.stats.bytes += size
        if self._spacer.is_active:
            self._spacer.charge(size, now)
        if not self._outbox:
            self.room += self._room_in_outbox
            self._room_in_outbox = 0
        return Transmit(packets)

    def _take_within(self, budget: int, packets: Packets) -> tuple[Packets, int]:
        """The leading packets and their size. The others go back to the outbox."""
        if len(packets) <= _PACKETS_PER_TRANSMIT and (size := packets.size) <= budget:
            return packets, size
        totals = packets.lengths[:_PACKETS_PER_TRANSMIT].cumsum()
        count = max(1, int(totals.searchsorted(budget, "right")))
        if count < len(packets):
            self._outbox.appendleft(packets[count:])
        return packets[:count], totals.item(count - 1)

    def _fill_outbox(self, now: float) -> None:
        if not self._block.k:
            self._spacer.stop()
        size = math.inf
        if self._backlog.max_age < math.inf:
            self._drop_expired(now)
            size = self.rate / 8 * _PACKING_SECONDS
        self._pack_queue(now, size)  # first, so that no message waits for a block's repair
        if now >= self._block.closes_at:
            self._close_block()
        if now >= self._next_mark:
            self._add_mark(now)

    def _drop_expired(self, now: float) -> None:
        expired = self._backlog.take_expired(now)
        self.stats.messages_dropped += len(expired)
        self.room += cost(expired)

    def _pack_queue(self, now: float, size: float) -> None:
        if not self._backlog.messages:
            return
        messages = self._backlog.take(self._backlog.count_within(size))
        labels, payloads = frames.split(messages, self._sequence, self._frame_size)
        if self._block.position + self._block.k + len(labels) > MAX_POSITION:
            raise ClosedError("this sender has used all its 2^48 positions: open a new one")
        self._sequence += len(messages)
        self.stats.messages_sent += len(messages)
        self.stats.source_packets += len(labels)
        self._room_in_outbox += cost(messages)
        is_split = len(labels) > len(messages)
        if is_split and self.rate == math.inf and max(map(len, messages)) > LARGE_MESSAGE:
            self._spacer.start(now)
        self._next_mark = now + MARK_INTERVAL
        first = 0
        while first < len(labels):
            block = self._block
            if not block.k:
                block.first_sequence = labels[first] >> frames.SEQUENCE_SHIFT
                block.closes_at = now + self.config.max_delay
            end = min(len(labels), first + self._block_size - block.k)
            block.source.append(source := frames.pack(labels[first:end], payloads[first:end]))
            self._outbox.append(self._packer.pack(self._header(Kind.STREAM, now), block.k, source))
            block.k, first = block.k + end - first, end
            if block.k == self._block_size:
                self._close_block()

    def _close_block(self) -> None:
        """It gets repair for what it really holds."""
        block = self._block
        if not block.k:
            return
        if repair := protection.repair_count(self.config, block.k, STREAM_FAILURE):
            self._outbox.append(self._encoding(block, repair))
        self.stats.blocks += 1
        self.stats.repair_packets += repair
        end = block.position + block.k
        self._block = _Block(end, seed_for(self.session, end))

    def _encoding(self, block: _Block, repair: int) -> Job[Packets]:
        header = Header(Kind.STREAM, self.session, block.position, block.seed, block.k, repair)
        size = max(max(source.lengths.tolist()) for source in block.source)

        def encode() -> Packets:
            symbols = header.code().encode(matrix(block.source, size))
            return self._packer.pack(header, block.k, rows(symbols))

        return Job(lane_for(BlockShape(block.k, repair, block.seed, size)), encode, self._encoded)

    def _encoded(self, repair: Packets, now: float) -> None:
        self._is_encoding = False
        self._outbox.appendleft(repair)

    def _add_mark(self, now: float) -> None:
        sequence = self._block.first_sequence if self._block.k else self._sequence
        body = Packets.of([frames.MARK.pack(sequence, self._endings_left > 0)])
        header = self._header(Kind.STREAM_MARK, now)
        self._outbox.append(self._packer.pack(header, self._marks, body))
        self._marks += 1
        self._endings_left = max(0, self._endings_left - 1)
        self._next_mark = now + (ENDING_INTERVAL if self._endings_left else MARK_INTERVAL)

    def _header(self, kind: Kind, now: float) -> Header:
        block = self._block
        return Header(kind, self.session, block.position, block.seed, age=self._age(now))

    def _age(self, now: float) -> int:
        age = int(1000 * (now - self._started))
        return age if age < frames.MAX_AGE_MS else frames.MAX_AGE_MS
