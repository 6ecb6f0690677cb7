"""The sending state machine: messages and the time in, packets and a deadline out."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from fecstream.errors import ClosedError
from fecstream.packets import Packets
from fecstream.streams import frames
from fecstream.wire import protection
from fecstream.wire.header import MAX_BLOCK_BYTES, MAX_POSITION, MAX_REPAIR, Header, Kind, seed_for
from fecstream.wire.packer import Packer, matrix, rows
from fecstream.wire.protection import STREAM_FAILURE, Protection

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
        self._frame_room = self._frame_size - frames.FRAME.size
        self._started = self._last_sent = self._opened = now
        self._position = position  # of the open block
        self._seed = seed_for(self.session, position)
        self._sequence = position  # of the next message
        self._open: list[Packets] = []  # the open block's frames
        self._lone: list[bytes] = []  # and its latest ones, if those were sent alone
        self._k = self._longest = self._first_sequence = 0  # of the open block
        self.configure(Protection(), block_size=1, max_delay=0)

    def configure(self, new: Protection, block_size: int, max_delay: float) -> None:
        """Set how blocks are formed from here on."""
        self.flush()
        self._protection, self._max_delay = new, max_delay
        # Source and repair alike must fit a receiver's limit on one block.
        fitting = MAX_BLOCK_BYTES // self._frame_size
        self._block_size = protection.largest_k(
            new, min(block_size, fitting), min(MAX_REPAIR, fitting), STREAM_FAILURE
        )

    @property
    def deadline(self) -> float:
        """When to call `tick`."""
        next_mark = self._last_sent + MARK_INTERVAL
        return min(next_mark, self._opened + self._max_delay) if self._k else next_mark

    def tick(self, now: float) -> None:
        if self._k and now >= self._opened + self._max_delay:
            self.flush()
        if now >= self._last_sent + MARK_INTERVAL:
            self.outbox.append(self._mark(now, ended=False))

    def send(self, messages: Sequence[bytes], now: float) -> None:
        new = frames.split(messages, self._sequence, self._frame_size)
        if self._position + self._k + len(new) > MAX_POSITION:
            raise ClosedError("this sender has used all its 2^48 positions: open a new one")
        self._sequence += len(messages)
        self.stats.messages_sent += len(messages)
        self._gather_lone()
        taken = 0
        while taken < len(new):
            batch = new[taken : taken + self._block_size - self._k]
            header = self._header(Kind.STREAM, 0, self._age(now))
            self._open.append(bodies := Packets.of(batch))
            self.outbox.append(self._packer.pack(header, self._k, bodies))
            self._add_to_block(batch, now)
            taken += len(batch)

    def lone_packet(self, message: bytes, now: float) -> bytes | None:
        """The packet that `send` would make of `message`, if one will do. It changes nothing.

        This spares a lone message numpy and all bookkeeping before it leaves. If the caller does
        send it, with the outbox empty, `sent_alone` is due next.
        """
        position, index = self._position, self._k
        if len(message) > self._frame_room or position + index >= MAX_POSITION:
            return None
        frame = frames.whole(message, self._sequence)
        return self._packer.pack_source(position, self._seed, self._age(now), index, frame)

    def sent_alone(self, message: bytes, now: float) -> None:
        frame = frames.whole(message, self._sequence)
        self._sequence += 1
        self.stats.messages_sent += 1
        self._lone.append(frame)
        if len(self._lone) >= frames.per_step(len(frame)):
            self._gather_lone()
        self._add_to_block([frame], now)

    def flush(self) -> None:
        """Close the open block, with repair for what it really holds."""
        if not self._k:
            return
        self._gather_lone()
        k = self._k
        if repair := protection.repair_count(self._protection, k, STREAM_FAILURE):
            header = self._header(Kind.STREAM, k, repair)
            self.outbox.append(Encoding(self._packer, header, self._open, self._longest))
        self.stats.blocks += 1
        self.stats.repair_packets += repair
        self._position += k
        self._seed = seed_for(self.session, self._position)
        self._open, self._k, self._longest = [], 0, 0

    @property
    def ending_copies(self) -> int:
        """How often to call `end`, with pauses between so that one burst cannot take them all."""
        return protection.copies(self._protection, STREAM_FAILURE)

    def end(self, now: float) -> None:
        self.flush()
        self.outbox.append(self._mark(now, ended=True))

    def _add_to_block(self, batch: list[bytes], now: float) -> None:
        if not self._k:
            self._opened, self._first_sequence = now, frames.parse(batch[0])[0]
        self.stats.source_packets += len(batch)
        self._k += len(batch)
        self._longest = max(self._longest, *map(len, batch))
        self._last_sent = now
        if self._k == self._block_size:
            self.flush()

    def _gather_lone(self) -> None:
        if self._lone:
            self._open.append(Packets.of(self._lone))
            self._lone.clear()

    def _mark(self, now: float, ended: bool) -> Packets:
        self._last_sent = now
        sequence = self._first_sequence if self._k else self._sequence
        header = self._header(Kind.STREAM_MARK, 0, self._age(now))
        return self._packer.pack(header, 0, Packets.of([frames.MARK.pack(sequence, ended)]))

    def _header(self, kind: Kind, k: int, repair: int) -> Header:
        return Header(kind, self.session, self._position, self._seed, k, repair)

    def _age(self, now: float) -> int:
        age = int(1000 * (now - self._started))
        return age if age < frames.MAX_AGE_MS else frames.MAX_AGE_MS
