"""The receiving state machine: packets and the time in, events and a deadline out."""

import logging
from collections.abc import Generator, Iterator

from fecstream.keys import Key
from fecstream.packets import Packets
from fecstream.streams.events import End, Output, ReceiverStats
from fecstream.streams.receiving.incoming import IncomingStream, Memory
from fecstream.streams.receiving.open_block import OpenBlock
from fecstream.streams.receiving.sequencer import Sequencer, Steps, UnorderedSequencer
from fecstream.values import Address
from fecstream.wire.block import Block
from fecstream.wire.counters import Drop, drop
from fecstream.wire.header import STREAM_KINDS, Kind, Run
from fecstream.wire.parser import PacketParser
from fecstream.wire.sessions import MAX_SESSIONS, Checkpoint, History, RateLimiter, SessionTable

log = logging.getLogger(__name__)

SENDER_TIMEOUT = 10.0
"""A sender that is silent for this long has gone. If it comes back, its stream resumes."""
_ESTABLISHED_AFTER = 8  # packets
_LONGEST_TICK = 0.05
_NOWHERE = Address("", 0)


Work = Iterator[Block | None]
"""Short steps that are done as they are iterated. Whoever gets a block must `solve` it first."""


class StreamReceiver:
    """Follows any number of senders. Finish the steps of one call before making another."""

    def __init__(
        self, now: float, *, key: Key | None, ordered: bool, max_wait: float, memory_limit: int
    ) -> None:
        self.stats = ReceiverStats()
        self.origins: dict[int, Address] = {}
        """For each sender, where its newest block came from."""
        self._parser = PacketParser(STREAM_KINDS, key, self.stats)
        self._sequencer = Sequencer if ordered else UnorderedSequencer
        self._max_wait, self._memory_limit = max_wait, memory_limit
        self._listening_since = self._next_tick = now
        self._streams: SessionTable[IncomingStream] = SessionTable()
        self._history, self._turnstile = History(), RateLimiter()
        self._memory = Memory()
        self._events: list[Output] = []

    @property
    def deadline(self) -> float | None:
        """When to call `tick`."""
        return self._next_tick if len(self._streams) else None

    def receive(self, packets: Packets, now: float, origin: Address = _NOWHERE) -> Work:
        solvable: dict[OpenBlock, IncomingStream] = {}
        for run in self._parser.parse(packets):
            stream = self._streams.get(run.header.session) or (yield from self._open(run, now))
            if stream is None:
                continue
            # Only news may move the origin, or a replayed packet could redirect replies.
            if run.header.block > stream.horizon or not stream.packets:
                self.origins[stream.session] = origin
            if block := (yield from stream.add(run, now)):
                solvable[block] = stream
            if stream.packets >= _ESTABLISHED_AFTER:
                self._streams.establish(stream.session)
            if stream.has_ended:
                yield from self._close(stream)
            yield None
        for block, stream in solvable.items():
            if block.assembler:  # or it has been finished, or given up, since
                yield block.assembler
                yield from stream.collect(block)
                if stream.has_ended:
                    yield from self._close(stream)
        if self._memory.used > self._memory_limit:
            yield from self._make_room()

    def receive_next(self, packets: list[bytes], now: float, origin: Address = _NOWHERE) -> int:
        """A shortcut for `receive`: take packets while each is simply a stream's next message.

        Returns how many it took. A few packets find the caches cold, and their latency is then a
        matter of how much code they meet. Here they meet a fraction of it, and no numpy.
        """
        if (source := self._parser.peek_source(packets)) is None:
            return 0
        session, block, first_id, frames = source
        stream = self._streams.get(session)
        if stream is None or self._memory.used > self._memory_limit:
            return 0
        is_news = block > stream.horizon
        if count := stream.add_next(block, first_id, frames, now):
            if is_news:
                self.origins[session] = origin
            if stream.packets - count < _ESTABLISHED_AFTER <= stream.packets:
                self._streams.establish(session)
            self.stats.packets += count
            self.stats.bytes += sum(map(len, packets[:count]))
        return count

    def tick(self, now: float) -> Steps:
        """Give up on what is overdue. Call it only when no packet is waiting to be received."""
        if now < self._next_tick:
            return
        self._next_tick = now + min(_LONGEST_TICK, max(0.005, self._max_wait / 4))
        for stream in self._streams.all():
            yield from stream.expire(now, self._max_wait)
            if stream.has_ended or now - stream.last_heard >= SENDER_TIMEOUT + self._max_wait:
                yield from self._close(stream)

    def take_events(self) -> list[Output]:
        events = self._events.copy()
        self._events.clear()
        return events

    def _open(self, run: Run, now: float) -> Generator[None, None, IncomingStream | None]:
        session = run.header.session
        checkpoint = self._history.recall(session, run.started)
        if checkpoint.ended:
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
            yield from self._close(stalest, announce=False)
        sequencer = self._sequencer(session, checkpoint, self._events, self.stats)
        stream = IncomingStream(run, sequencer, self.stats, self._memory, self._listening_since)
        self._streams.add(session, stream)
        self.stats.senders += 1
        return stream

    def _close(self, stream: IncomingStream, announce: bool = True) -> Steps:
        ended, sequencer = stream.has_ended, stream.sequencer
        yield from stream.close()
        self._streams.remove(stream.session)
        del self.origins[stream.session]
        self.stats.senders -= 1
        # Stale packets of a sender that has gone open its stream again, but are no news.
        has_news = sequencer.sequence > self._history.recall(stream.session, 0).sequence
        checkpoint = Checkpoint(ended, sequencer.position, sequencer.sequence)
        self._history.record(stream.session, stream.started, checkpoint)
        if announce and (ended or has_news):
            self._events.append(End(stream.session, clean=ended))
            log.debug("sender %016x %s", stream.session, "ended" if ended else "fell silent")

    def _make_room(self) -> Steps:
        """The streams that hold the most give up their oldest blocks."""
        target = self._memory_limit * 7 // 8  # some slack, so that a flood sorts seldom
        streams = sorted(self._streams.all(), key=lambda stream: stream.memory)
        while self._memory.used > target:
            stream = streams.pop()
            while stream.memory and self._memory.used > target:
                drop(self.stats, Drop.MEMORY_LIMIT)
                yield from stream.give_up_oldest()
