"""The sending core of a stream: messages in, packets out on request."""

import math
from collections.abc import Sequence
from typing import Never

from fecstream.core import Core, Transmit
from fecstream.errors import ClosedError
from fecstream.packets import Packets
from fecstream.streams.config import SenderConfig
from fecstream.streams.events import SenderStats
from fecstream.streams.format import FRAME_COST
from fecstream.streams.sending.advice import RepairWatch
from fecstream.streams.sending.backlog import MESSAGE_COST, Backlog, cost, count_within
from fecstream.streams.sending.coding import Coder
from fecstream.streams.sending.control import Control
from fecstream.streams.sending.queue import PacketQueue
from fecstream.streams.sending.spacing import LARGE_MESSAGE
from fecstream.values import Address
from fecstream.wire import frames, protection
from fecstream.wire.header import MAX_POSITION, MIN_PACKET_SIZE, Kind, Run
from fecstream.wire.packer import Packer
from fecstream.wire.parser import PacketParser

__all__ = ["SenderStats", "StreamSender"]

MARK_INTERVAL = 0.5
"""An idle sender says this often where it stands, which shows a receiver what it has missed."""
ENDING_INTERVAL = 0.003
"""Between the copies of the last mark, so that one burst of loss cannot take them all."""
_CALLING_INTERVAL = 0.05  # between marks that give the latency, or await an answer
_PACKING_SECONDS = 0.002


class StreamSender(Core[Never]):
    """Messages wait in a backlog. Whenever the packet queue is empty, they move there as packets.

    Where it matters when a frame leaves, only a moment's worth of the link moves at a time.
    """

    def __init__(
        self,
        config: SenderConfig,
        packer: Packer,
        now: float,
        position: int = 0,
        *,
        max_queue_age: float = math.inf,
        is_group: bool = False,
    ) -> None:
        super().__init__()
        self.config, self.stats, self.session = config, SenderStats(), packer.session
        self.room = 0
        """The bytes that may still be queued. A caller that can wait does so until it is over 0."""
        self.packet_size, self._overhead = config.packet_size, packer.overhead
        self._backlog, self._queue = Backlog(max_queue_age), PacketQueue(self.jobs)
        self._labels: Sequence[int] = ()  # with the payloads, frames that are yet to be packed
        self._payloads: list[bytes] = []
        self._coder = Coder(packer, self._queue, self.stats, position, now)
        self._coder.configure(config)
        self._control: Control | None = None
        if config.feedback:
            self._control = Control(config, packer, self._coder, self.stats, now, is_group)
            self._parser = PacketParser(
                frozenset({Kind.REPORT}), config.key, self._control.report_stats
            )
        self._watch = RepairWatch(now)
        self._capacity = self._room_in_queue = 0
        self._sequence = position  # of the next message
        self._next_mark = now + (0 if config.latency or config.feedback else MARK_INTERVAL)
        self._marked_at = now
        self._flush_after: int | None = None  # once so many messages have left the backlog
        self._is_ending, self._endings_left = False, 0
        self.configure(config, now)

    @property
    def rate(self) -> float:
        return self._control.rate if self._control else self.config.rate

    @property
    def deadline(self) -> float:
        if self._queue.is_empty:
            due = min(self._next_mark, self._coder.deadline)
        else:
            due = self._queue.deadline
        return min(due, self._control.deadline) if self._control else due

    @property
    def is_idle(self) -> bool:
        """Has it given out every packet that it has been asked to send?"""
        return self._queue.is_empty and not (
            self._backlog.messages or self._labels or self._is_ending or self._endings_left
        )

    def configure(self, config: SenderConfig, now: float) -> None:
        """Set the rate, and how repair is made from the next message on."""
        self._is_metered = bool(
            config.latency or config.feedback or self._backlog.max_age < math.inf
        )
        self.flush(now)
        self.config = config
        self._coder.configure(config)
        if self._control:
            self._control.config = config
        self._fit_capacity()

    def limit_packet_size(self, size: int) -> None:
        """Fit the path from the next frame on. A later call may go back up, to `packet_size`."""
        size = max(MIN_PACKET_SIZE, min(size, self.config.packet_size))
        if size < self.packet_size:  # repair is as long as the longest frame that it covers
            self._coder.flush()
            self._coder.forget_before(self._coder.end)
        self.packet_size = size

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
        """Send the repair for all that has been written, right after it."""
        self._flush_after = self._backlog.removed + len(self._backlog.messages)
        if not self._is_metered:
            self._pack(now)
        self._flush_if_due()

    def end(self, now: float) -> None:
        """Flush, wait for receivers that report, and tell them all that the stream is over."""
        self.flush(now)
        self._is_ending, self._next_mark = True, now

    def receive(self, packets: Packets, origin: Address, now: float) -> None:
        for run in self._parser.parse(packets) if self._control else ():
            self.receive_report(run, origin, now)

    def receive_report(self, run: Run, origin: Address, now: float) -> None:
        """Take reports that came to a `StreamReceiver` on the same socket."""
        if self._control:
            self._control.receive(run, origin, now)
            self._fit_capacity()

    def tick(self, now: float, is_drained: bool) -> None:
        if self._control:
            self._control.tick(now)
        if self._queue.is_empty:
            self._fill_queue(now)
        else:
            self._queue.spacer.tick(now)

    def poll_transmit(self, now: float, budget: int) -> Transmit | None:
        if self._queue.is_empty and not self.is_idle:
            self._fill_queue(now)
        if self._control is None:
            transmit = self._poll_queue(now, budget)
        elif self._queue.start_encoding():  # which congestion control must not take for a pause
            return None
        else:
            transmit = self._control.poll_transmit(now, budget, self._poll_queue)
        if transmit:
            self.stats.packets += len(transmit.packets)
            self.stats.bytes += transmit.packets.size
        return transmit

    def _poll_queue(self, now: float, budget: int) -> Transmit | None:
        if (packets := self._queue.take(now, budget)) is None:
            return None
        if self._queue.is_empty:
            if self._control:
                self._control.note_drained(now)
            if not self._labels:
                self.room += self._room_in_queue
                self._room_in_queue = 0
        return Transmit(packets)

    def _fit_capacity(self) -> None:
        """About 50 ms of a paced link: enough for efficient blocks, little enough to stay live."""
        capacity = int(min(2**19, max(2**15, self.rate / 8 * 0.05)))
        self.room += capacity - self._capacity
        self._capacity = capacity

    def _fill_queue(self, now: float) -> None:
        if self._queue.spacer.is_active and not self._labels and self._coder.deadline == math.inf:
            self._queue.spacer.stop()
        self._pack(now)  # first, so that no message waits for repair
        if now >= self._coder.deadline:
            self._coder.tick(now)
        if self._flush_after is not None:
            self._flush_if_due()
        if self._is_ending and self._flush_after is None:
            self._end_if_due(now)
        if control := self._control:
            has_frames = bool(self._labels or self._backlog.messages)
            control.is_waiting = self._is_ending or (has_frames and control.credit <= 0)
            if self._queue.is_empty:
                control.note_drained(now)
        if now >= self._next_mark:
            self._add_mark(now)
        if now >= self._watch.due:
            self._watch.check(self.config, self.stats, now)

    def _pack(self, now: float) -> None:
        size = self.rate / 8 * _PACKING_SECONDS if self._is_metered else math.inf
        credit = self._control.credit if self._control else math.inf
        if self._backlog.max_age < math.inf:
            self._drop_expired(now)
        if credit <= 0 or not (self._labels or self._split(size, now)):
            return
        labels, payloads = self._labels, self._payloads
        waiting = 0
        if self._is_metered:
            count = min(count_within(payloads, size), count_within(payloads, credit, FRAME_COST))
            soon = self.rate / 8 * (self.config.latency or 1) / 2 / self.packet_size
            waiting = int(min(len(labels) - count + len(self._backlog.messages), soon))
            labels, payloads = labels[:count], payloads[:count]
        count = self._coder.add(labels, payloads, now, waiting)
        if self._control:
            self._control.note_frames(labels[:count], payloads[:count], now)
        self._labels, self._payloads = self._labels[count:], self._payloads[count:]
        self.stats.source_packets += count
        if self.config.latency and self._coder.blocks.k:  # blocks do not carry the latency
            self._next_mark = self._marked_at + _CALLING_INTERVAL
        else:
            self._next_mark = now + MARK_INTERVAL

    def _split(self, size: float, now: float) -> bool:
        """Turn about `size` bytes of messages into frames. False if there are none."""
        if not self._backlog.messages:
            return False
        messages = self._backlog.take(count_within(self._backlog.messages, size))
        labels, payloads = frames.split(messages, self._sequence, self.packet_size - self._overhead)
        if self._coder.end + len(labels) > MAX_POSITION:
            raise ClosedError("this sender has used all its 2^48 positions: open a new one")
        self._labels, self._payloads = labels, payloads
        self._sequence += len(messages)
        self.stats.messages_sent += len(messages)
        self._room_in_queue += cost(messages)
        is_split = len(labels) > len(messages)
        if is_split and self.rate == math.inf and max(map(len, messages)) > LARGE_MESSAGE:
            self._queue.spacer.start(now)
        return True

    def _drop_expired(self, now: float) -> None:
        expired = self._backlog.take_expired(now)
        self.stats.messages_dropped += len(expired)
        self.room += cost(expired)

    def _flush_if_due(self) -> None:
        if not self._labels and self._backlog.removed >= (self._flush_after or 0):
            self._coder.flush()
            self._flush_after = None

    def _end_if_due(self, now: float) -> None:
        if self._control is None or self._control.may_end(now):
            self._endings_left = protection.copies(self.config, protection.STREAM_FAILURE)
            self._is_ending, self._next_mark = False, now
            if self._control:
                self._control.note_end(now)

    def _add_mark(self, now: float) -> None:
        sequence = self._labels[0] >> frames.SEQUENCE_SHIFT if self._labels else self._sequence
        self._coder.add_mark(sequence, self._endings_left > 0, now)
        self._endings_left = max(0, self._endings_left - 1)
        is_calling = self.config.reliable and not self.stats.receivers
        interval = _CALLING_INTERVAL if is_calling else MARK_INTERVAL
        self._marked_at = now
        self._next_mark = now + (ENDING_INTERVAL if self._endings_left else interval)
        if not self._endings_left and self._control and self._control.must_repeat_end(now):
            self._endings_left, self._next_mark = 1, now + _CALLING_INTERVAL
