"""What a receiver tells a stream's sender that asks."""

import itertools
import math
import random
from collections.abc import Callable
from operator import attrgetter

from fecstream.core import Transmit
from fecstream.feedback.reporter import ALLOWANCE, SHARE, Reporter
from fecstream.keys import Key
from fecstream.packets import Packets
from fecstream.streams.format import (
    FRAME_COST,
    MAX_HOLES,
    MAX_ROOM,
    NO_PROMISE,
    ReceiverProgress,
    Status,
)
from fecstream.streams.receiving.buffer import FrameBuffer
from fecstream.streams.receiving.reassembler import Reassembler
from fecstream.values import Address
from fecstream.wire.counters import PacketStats
from fecstream.wire.header import Kind, Run

_HEARTBEAT = 1.0
_FINAL_COPIES = 3
_FURTHEST_HOLE = 2**14  # from the cursor, which bounds the work of a report


class Reporting:
    """The sender asks only a few receivers by name. The others speak up when they have news."""

    def __init__(
        self,
        session: int,
        key: Key | None,
        buffer: FrameBuffer,
        cursor: Reassembler,
        room: Callable[[], int],
        stats: PacketStats,
        chance: random.Random | None,
    ) -> None:
        self.reporter = Reporter(session, key, self._describe, stats, chance)
        self.status = Status(NO_PROMISE, 0, False)
        self._buffer, self._cursor, self._room = buffer, cursor, room
        self._told, self._announced_at = ReceiverProgress(0, 0, []), -math.inf
        self._bytes_since_told, self._has_new_probe = 0, False
        self._listed_until = 0  # by the last report, if it was full

    def receive(self, run: Run, origin: Address, now: float) -> None:
        before = self.reporter.probe
        self.reporter.receive(run, origin, now)
        if run.header.kind is not Kind.PROBE:
            self._bytes_since_told += len(run.ids) * FRAME_COST + run.bodies.size
        elif (probe := self.reporter.probe) and probe is not before:
            self.status, self._has_new_probe = Status.decode(probe.body) or self.status, True

    def review(self, now: float) -> None:
        """Call it when all that has arrived has been decoded."""
        if self._has_new_probe and self._has_news(now):
            self._announced_at = now
            self.reporter.announce(now)
        self._has_new_probe = False

    def acknowledge_end(self, now: float) -> list[Transmit]:
        """The final report. It waits for neither turn nor credit, as the receiver may now close."""
        reporter = self.reporter
        reporter.count(0, int(ALLOWANCE / SHARE))
        reporter.finish(now)
        due = max(now, reporter.deadline)
        if due == math.inf or (report := reporter.poll_transmit(due)) is None:
            return []
        return [Transmit(Packets.of(report.packets.to_list() * _FINAL_COPIES), report.to)]

    def _has_news(self, now: float) -> bool:
        if self.reporter.is_left_behind or not self.reporter.is_acknowledged:
            return False
        told, position = self._told, self._cursor.position
        has_moved = position > told.position or self._room() > told.room
        return (
            position < self.status.settled
            or (self.status.is_waiting and has_moved)
            or self._bytes_since_told > told.room / 4
            or now > self._announced_at + _HEARTBEAT
        )

    def _describe(self) -> bytes:
        position = self._cursor.position
        self._told = ReceiverProgress(position, min(self._room(), MAX_ROOM), self._holes(position))
        self._bytes_since_told = 0
        return self._told.encode()

    def _holes(self, position: int) -> list[range]:
        """If they do not all fit they take turns, or the later ones would wait for round trips."""
        start = position if self.status.oldest == NO_PROMISE else max(position, self.status.oldest)
        end = min(self.status.settled, start + _FURTHEST_HOLE)
        turn = self._listed_until if start < self._listed_until < end else start
        in_turn = itertools.chain(self._buffer.holes(turn, end), self._buffer.holes(start, turn))
        holes = list(itertools.islice(in_turn, MAX_HOLES))
        self._listed_until = holes[-1].stop if len(holes) == MAX_HOLES else 0
        return sorted(holes, key=attrgetter("start"))
