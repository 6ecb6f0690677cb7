"""The receiving core of streams: packets and the time in, events and a deadline out."""

import dataclasses
import logging
import math
import random
from collections import deque
from collections.abc import Callable
from typing import Any

from fecstream.core import Core, Job, Transmit
from fecstream.packets import Packets
from fecstream.streams.config import ReceiverConfig
from fecstream.streams.events import End, Output, ReceiverStats
from fecstream.streams.receiving.buffer import MemoryAccount
from fecstream.streams.receiving.incoming import IncomingStream
from fecstream.values import Address
from fecstream.wire.admission import SessionTable
from fecstream.wire.counters import Drop, count_overflows, drop
from fecstream.wire.frames import MAX_MESSAGE_SIZE
from fecstream.wire.header import STREAM_KINDS, Kind, Run
from fecstream.wire.parser import PacketParser

log = logging.getLogger(__name__)

SENDER_TIMEOUT = 10.0
"""A sender that is silent for this long has gone. If it comes back, its stream resumes."""
RING_SIZE = 32 * 2**20
_ESTABLISHED_AFTER = 8  # packets
_MOST_REPORTS, _MOST_OVERDRAFTS = 1024, 16
_RUNS_PER_BATCH = 64  # about a millisecond's work
_TIMER_STEP = 0.001
_SHORTEST_TICK, _LONGEST_TICK = 0.005, 0.05


class StreamReceiver(Core[Output]):
    """Follows any number of senders, and holds at most `memory_limit` bytes for them.

    It takes no packets and gives nothing up while it decodes, so waiting for a job loses nothing.
    """

    def __init__(
        self,
        config: ReceiverConfig,
        memory_limit: int,
        now: float,
        chance: random.Random | None = None,
    ) -> None:
        super().__init__()
        self.batch_packets = _RUNS_PER_BATCH
        self.stats = ReceiverStats()
        self.memory = MemoryAccount()
        self.consumer_room: Callable[[], int] = lambda: memory_limit
        """How many bytes of messages the application can still queue. Senders may ask."""
        self.on_report: Callable[[Run, Address, float], None] | None = None
        """Gets the reports that are meant for a sender on the same socket."""
        self._chance, self._now = chance, now
        self._reports: deque[Transmit] = deque(maxlen=_MOST_REPORTS)
        self._reporting = 0  # streams
        self._config, self._memory_limit = config, memory_limit
        self._parser = PacketParser(
            STREAM_KINDS | {Kind.PROBE, Kind.REPORT}, config.key, self.stats
        )
        self._listening_since = self._next_tick = now
        self._streams: SessionTable[IncomingStream] = SessionTable(self.stats)
        self._changed: dict[int, IncomingStream] = {}  # these may have steps to take
        self._largest: list[IncomingStream] = []  # while room is being made, the largest last
        self._is_decoding = False

    @property
    def deadline(self) -> float:
        return self._next_tick if self.stats.senders and not self._is_decoding else math.inf

    @property
    def is_full(self) -> bool:
        return self._is_decoding

    @property
    def overdraft(self) -> int:
        """What may arrive beyond the `consumer_room` that senders were told of.

        Their room counts from the cursor, and most of a split message may lie behind that.
        """
        return min(self._reporting, _MOST_OVERDRAFTS) * MAX_MESSAGE_SIZE

    def origin_of(self, session: int) -> Address | None:
        """Where a sender's newest packet came from, while it is being followed."""
        stream = self._streams.get(session)
        return stream.origin.address if stream else None

    def last_heard(self, session: int) -> float | None:
        """When that packet came. Replays do not count. An idle sender is heard twice a second."""
        stream = self._streams.get(session)
        return stream.origin.heard_at if stream else None

    def receive(self, packets: Packets, origin: Address, now: float) -> None:
        self._now = now
        runs = self._parser.parse(packets)
        # The work is by the run, and a live stream's runs may be of one packet each.
        mean_run = len(packets) // len(runs) if runs else 1
        self.batch_packets = min(_RUNS_PER_BATCH * mean_run, Core.batch_packets)
        for run in runs:
            if run.header.kind not in STREAM_KINDS:
                self._receive_feedback(run, origin, now)
            elif stream := self._streams.get(run.header.session) or self._open(run, now):
                is_newcomer = stream.packets < _ESTABLISHED_AFTER
                stream.add(run, origin, now)
                self._changed[stream.session] = stream
                if is_newcomer and stream.packets >= _ESTABLISHED_AFTER:
                    self._streams.establish(stream.session)

    def poll_transmit(self, now: float, budget: int) -> Transmit | None:
        return self._reports.popleft() if self._reports else None

    def note_overflows(self, in_kernel: int, in_reader: int) -> None:
        count_overflows(self.stats, in_kernel, in_reader)

    def tick(self, now: float, is_drained: bool) -> None:
        self._now = now
        pause = self._config.max_wait / 4 if is_drained else 0
        self._next_tick = now + min(_LONGEST_TICK, max(_SHORTEST_TICK, pause))
        for stream in self._streams.all() if is_drained else ():
            stream.expire(now)
            self._check_silence(stream, now)
            self._changed[stream.session] = stream

    def poll_events(self) -> list[Output]:
        while not (self._events or self._is_decoding):
            if self._changed:
                self._step(next(iter(self._changed.values())))
            elif not self._make_room():
                break
        events, self._events = self._events, []
        return events

    def _check_silence(self, stream: IncomingStream, now: float) -> None:
        """A reliable stream is reported silent like any other, but kept while it may return."""
        overdue = now - stream.last_heard - SENDER_TIMEOUT - self._config.max_wait
        if overdue >= stream.timeout:
            stream.close()
        elif overdue >= 0 and not self._config.once and (end := stream.take_end()):
            self._events.append(end)

    def _step(self, stream: IncomingStream) -> None:
        if job := stream.poll_job():
            self._decode(job)
        elif not stream.step(self._events):
            del self._changed[stream.session]
            if stream.is_closing and (end := self._remove(stream)):
                self._events.append(end)
                log.debug("sender %016x %s", end.sender, "ended" if end.clean else "fell silent")
            elif not stream.is_closing:
                self._schedule(stream)

    def _schedule(self, stream: IncomingStream) -> None:
        now = self._now
        if reporting := stream.reporting:
            reporting.review(now)
            if report := reporting.reporter.poll_transmit(now):
                self._reports.append(report)
        if (due := stream.deadline) < self._next_tick:
            self._next_tick = due if due > now else now + _TIMER_STEP

    def _receive_feedback(self, run: Run, origin: Address, now: float) -> None:
        if run.header.kind is Kind.REPORT:
            if self.on_report:
                self.on_report(run, origin, now)
            else:
                drop(self.stats, Drop.ENDED_SESSION, len(run.ids))
        elif self._config.feedback and (stream := self._streams.get(run.header.session)):
            self._reporting += stream.reporting is None
            reporting = stream.reporting or stream.start_reporting(self._room, self._chance)
            reporting.receive(run, origin, now)
            self._changed[stream.session] = stream

    def _room(self) -> int:
        """Each sender's share. Half of the core's memory is kept for what recovery needs."""
        return min(self.consumer_room(), self._memory_limit // 2) // self._reporting

    def _decode(self, job: Job[Any]) -> None:
        def done(result: Any, now: float) -> None:
            self._is_decoding = False
            job.done(result, now)

        self._is_decoding = True
        self.jobs.append(dataclasses.replace(job, done=done))

    def _open(self, run: Run, now: float) -> IncomingStream | None:
        start = self._streams.closed.recall(run.header.session, run.started)
        if start.ended:
            # The ending comes in several copies, and they are no fault.
            drop(
                self.stats,
                Drop.ENDED_SESSION,
                len(run.ids) * (run.header.kind is not Kind.STREAM_MARK),
            )
            return None
        if not self._streams.admit(run, now, self._evict):
            return None
        stream = IncomingStream(
            run, start, self._config, self.stats, self.memory, self._listening_since
        )
        self._streams.add(stream.session, stream)
        self.stats.senders += 1
        return stream

    def _evict(self, newcomer: IncomingStream) -> None:
        newcomer.close()
        while newcomer.step(self._events):  # it has only a few packets
            pass
        self._changed.pop(newcomer.session, None)
        self._remove(newcomer)

    def _remove(self, stream: IncomingStream) -> End | None:
        if stream.reporting and stream.timeout and stream.has_ended:
            self._reports.extend(stream.reporting.acknowledge_end(self._now))
        self._streams.remove(stream.session)
        self.stats.senders -= 1
        self._reporting -= stream.reporting is not None
        self._streams.closed.record(stream.session, stream.started, stream.release())
        return stream.take_end()

    def _make_room(self) -> bool:
        """Past the limit, have the stream that holds the most give some up. False if none must."""
        # Once begun, it goes on to make some slack, so that a flood sorts seldom.
        if self.memory.used <= self._memory_limit * (7 / 8 if self._largest else 1):
            self._largest.clear()
            return False
        if not self._largest:
            self._largest = sorted(self._streams.all(), key=lambda stream: stream.memory.used)
        if (stream := self._largest[-1]).memory.used:
            drop(self.stats, Drop.MEMORY_LIMIT)
            stream.give_up_oldest()
            self._changed[stream.session] = stream
        else:
            self._largest.pop()
        return True
