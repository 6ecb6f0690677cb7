"""The receiving state machine: packets and the time in, events and a deadline out."""

import logging
from typing import NamedTuple

from fecstream.keys import Key
from fecstream.packets import Packets
from fecstream.protocol.block import Block
from fecstream.protocol.counters import Drop, drop
from fecstream.protocol.gate import Gate
from fecstream.protocol.sessions import MAX_SESSIONS, Bookmark, History, SessionTable, Turnstile
from fecstream.protocol.stream.events import End, Output, ReceiverStats
from fecstream.protocol.stream.incoming import IncomingStream, Memory
from fecstream.protocol.stream.open_block import OpenBlock
from fecstream.protocol.stream.sequencer import Sequencer, UnorderedSequencer
from fecstream.protocol.wire import STREAM_KINDS, Kind, Run
from fecstream.values import Address

log = logging.getLogger(__name__)

SENDER_TIMEOUT = 10.0
"""A sender that is silent for this long has gone. If it comes back, its stream resumes."""
_ESTABLISHED_AFTER = 8  # packets
_LONGEST_TICK = 0.05
_NOWHERE = Address("", 0)


class Decoding(NamedTuple):
    """A block to `solve`, perhaps on another thread, and then to pass to `collect`."""

    stream: IncomingStream
    open_block: OpenBlock
    block: Block


class StreamReceiver:
    """Follows any number of senders. Call nothing else while a block is being solved."""

    def __init__(
        self, now: float, *, key: Key | None, ordered: bool, max_wait: float, memory_limit: int
    ) -> None:
        self.stats = ReceiverStats()
        self.origins: dict[int, Address] = {}
        """For each sender, where its newest block came from."""
        self._gate = Gate(STREAM_KINDS, key, self.stats)
        self._sequencer = Sequencer if ordered else UnorderedSequencer
        self._max_wait, self._memory_limit = max_wait, memory_limit
        self._listening_since = self._next_tick = now
        self._streams: SessionTable[IncomingStream] = SessionTable()
        self._history, self._turnstile = History(), Turnstile()
        self._memory = Memory()
        self._events: list[Output] = []
        self._decodings: dict[OpenBlock, IncomingStream] = {}

    @property
    def deadline(self) -> float | None:
        """When to call `tick`."""
        return self._next_tick if len(self._streams) else None

    def receive(self, packets: Packets, now: float, origin: Address = _NOWHERE) -> None:
        for run in self._gate.admit(packets):
            stream = self._streams.get(run.header.session) or self._open(run, now)
            if stream is None:
                continue
            # Only news may move the origin, or a replayed packet could redirect replies.
            if run.header.block > stream.horizon or not stream.packets:
                self.origins[stream.session] = origin
            if block := stream.add(run, now):
                self._decodings[block] = stream
            if stream.packets >= _ESTABLISHED_AFTER:
                self._streams.establish(stream.session)
            if stream.has_ended:
                self._close(stream)

    def next_decoding(self) -> Decoding | None:
        """The next block that may be solvable. Ask after `receive` until there is none."""
        while self._decodings:
            stream = self._decodings.pop(open_block := next(iter(self._decodings)))
            if open_block.assembler:  # or it has been finished, or given up, since
                return Decoding(stream, open_block, open_block.assembler)
        if self._memory.used > self._memory_limit:
            self._make_room()
        return None

    def collect(self, decoding: Decoding) -> None:
        decoding.stream.collect(decoding.open_block)
        if decoding.stream.has_ended:
            self._close(decoding.stream)

    def tick(self, now: float) -> None:
        """Give up on what is overdue. Call it only when no packet is waiting to be received."""
        if now < self._next_tick:
            return
        self._next_tick = now + min(_LONGEST_TICK, max(0.005, self._max_wait / 4))
        for stream in self._streams.all():
            stream.expire(now, self._max_wait)
            if stream.has_ended or now - stream.last_heard >= SENDER_TIMEOUT + self._max_wait:
                self._close(stream)

    def take_events(self) -> list[Output]:
        events = self._events.copy()
        self._events.clear()
        return events

    def _open(self, run: Run, now: float) -> IncomingStream | None:
        session = run.header.session
        bookmark = self._history.recall(session, run.started)
        if bookmark.ended:
            # The ending comes in several copies, and they are no fault.
            drop(self.stats, Drop.ENDED_SESSION, len(run.ids) * (run.header.kind is Kind.STREAM))
            return None
        if not self._turnstile.admits(session, now):
            drop(self.stats, Drop.SESSION_LIMIT, len(run.ids))
            return None
        if len(self._streams) >= MAX_SESSIONS:
            stalest = self._streams.stalest_newcomer()
            drop(self.stats, Drop.SESSION_LIMIT, stalest.packets if stalest else len(run.ids))
            if stalest is None:
                return None
            self._close(stalest, announce=False)
        sequencer = self._sequencer(session, bookmark, self._events, self.stats)
        stream = IncomingStream(run, sequencer, self.stats, self._memory, self._listening_since)
        self._streams.add(session, stream)
        self.stats.senders += 1
        return stream

    def _close(self, stream: IncomingStream, announce: bool = True) -> None:
        ended, sequencer = stream.has_ended, stream.sequencer
        stream.close()
        self._streams.remove(stream.session)
        del self.origins[stream.session]
        self.stats.senders -= 1
        # Stale packets of a sender that has gone open its stream again, but are no news.
        has_news = sequencer.sequence > self._history.recall(stream.session, 0).sequence
        bookmark = Bookmark(ended, sequencer.position, sequencer.sequence)
        self._history.record(stream.session, stream.started, bookmark)
        if announce and (ended or has_news):
            self._events.append(End(stream.session, clean=ended))
            log.debug("sender %016x %s", stream.session, "ended" if ended else "fell silent")

    def _make_room(self) -> None:
        """The streams that hold the most give up their oldest blocks."""
        target = self._memory_limit * 7 // 8  # some slack, so that a flood sorts seldom
        streams = sorted(self._streams.all(), key=lambda stream: stream.memory)
        while self._memory.used > target:
            stream = streams.pop()
            while stream.memory and self._memory.used > target:
                drop(self.stats, Drop.MEMORY_LIMIT)
                stream.give_up_oldest()
