"""The sending state machine: messages and the time in, packets and a deadline out."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from fecstream.errors import ClosedError
from fecstream.packets import Packets
from fecstream.protocol import protection, wire
from fecstream.protocol.packer import Packer, matrix, rows
from fecstream.protocol.protection import STREAM_FAILURE, Protection
from fecstream.protocol.stream import frames
from fecstream.protocol.wire import Header, Kind

MARK_INTERVAL = 0.5
"""An idle sender says this often where it stands, which shows a receiver what it has missed."""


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


@dataclass(frozen=True, slots=True)
class Encoding:
    """A closed block whose repair is still to be computed, perhaps on another thread."""

    packer: Packer
    header: Header
    source: list[Packets]
    symbol_size: int

    def run(self) -> Packets:
        repair = self.header.code().encode(matrix(self.source, self.symbol_size))
        return self.packer.pack(self.header, self.header.k, rows(repair))


class StreamSender:
    """Fills `outbox`, which the caller must send in order.

    A block's repair stands before the next block's source. That is what lets a receiver take a
    later block as evidence that nothing more will come for an earlier one.
    """

    def __init__(self, packer: Packer, packet_size: int, now: float, position: int = 0) -> None:
        self.outbox: deque[Packets | Encoding] = deque()
        self.stats = SenderStats()
        self.session = packer.session
        self._packer = packer
        self._frame_size = packet_size - packer.overhead
        self._started = self._last_sent = self._opened = now
        self._position = position  # of the open block
        self._sequence = position  # of the next message
        self._open: list[Packets] = []  # the open block's frames
        self._k = self._longest = self._first_sequence = 0  # of the open block
        self.configure(Protection(), block_size=1, max_delay=0)

    def configure(self, new: Protection, block_size: int, max_delay: float) -> None:
        """Set how blocks are formed from here on."""
        self.flush()
        self._protection, self._max_delay = new, max_delay
        # Source and repair alike must fit a receiver's limit on one block.
        fitting = wire.MAX_BLOCK_BYTES // self._frame_size
        self._block_size = protection.largest_k(
            new, min(block_size, fitting), min(wire.MAX_REPAIR, fitting), STREAM_FAILURE
        )

    @property
    def deadline(self) -> float:
        """When to call `tick`."""
        next_mark = self._last_sent + MARK_INTERVAL
        return min(next_mark, self._opened + self._max_delay) if self._open else next_mark

    def tick(self, now: float) -> None:
        if self._open and now >= self._opened + self._max_delay:
            self.flush()
        if now >= self._last_sent + MARK_INTERVAL:
            self.outbox.append(self._mark(now, ended=False))

    def send(self, messages: Sequence[bytes], now: float) -> None:
        new = frames.split(messages, self._sequence, self._frame_size)
        if self._position + self._k + len(new) > wire.MAX_POSITION:
            raise ClosedError("this sender has used all its 2^48 positions: open a new one")
        self._sequence += len(messages)
        self.stats.messages_sent += len(messages)
        self.stats.source_packets += len(new)
        taken = 0
        while taken < len(new):
            if not self._open:
                self._opened, self._first_sequence = now, frames.parse(new[taken])[0]
            batch = new[taken : taken + self._block_size - self._k]
            header = self._header(Kind.STREAM, 0, self._age(now))
            self._open.append(Packets.of(batch))
            self.outbox.append(self._packer.pack(header, self._k, self._open[-1]))
            self._k += len(batch)
            self._longest = max(self._longest, *map(len, batch))
            self._last_sent = now
            taken += len(batch)
            if self._k == self._block_size:
                self.flush()

    def flush(self) -> None:
        """Close the open block, with repair for what it really holds."""
        if not self._open:
            return
        k = self._k
        if repair := protection.repair_count(self._protection, k, STREAM_FAILURE):
            header = self._header(Kind.STREAM, k, repair)
            self.outbox.append(Encoding(self._packer, header, self._open, self._longest))
        self.stats.blocks += 1
        self.stats.repair_packets += repair
        self._position += k
        self._open, self._k, self._longest = [], 0, 0

    @property
    def ending_copies(self) -> int:
        """How often to call `end`, with pauses between so that one burst cannot take them all."""
        return protection.copies(self._protection, STREAM_FAILURE)

    def end(self, now: float) -> None:
        self.flush()
        self.outbox.append(self._mark(now, ended=True))

    def _mark(self, now: float, ended: bool) -> Packets:
        self._last_sent = now
        sequence = self._first_sequence if self._open else self._sequence
        header = self._header(Kind.STREAM_MARK, 0, self._age(now))
        return self._packer.pack(header, 0, Packets.of([frames.MARK.pack(sequence, ended)]))

    def _header(self, kind: Kind, k: int, repair: int) -> Header:
        seed = wire.seed_for(self.session, self._position)
        return Header(kind, self.session, self._position, seed, k, repair)

    def _age(self, now: float) -> int:
        return min(frames.MAX_AGE_MS, int(1000 * (now - self._started)))
