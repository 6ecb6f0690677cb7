"""Telling each sender that asks how its broadcast stands."""

import math
import random
from collections import deque
from typing import Protocol

from fecstream.core import Transmit
from fecstream.feedback.format import FormatError, Probe
from fecstream.feedback.reporter import Reporter
from fecstream.files.status import IDLE, Need, Phase, ReceiverStatus, SenderStatus
from fecstream.keys import Key
from fecstream.values import Address
from fecstream.wire.counters import PacketStats, drop
from fecstream.wire.header import Run

_MOST_REPORTERS = 128
_SHORTEST_PAUSE = 0.02
_PROGRESS_BYTES = 2**18  # for each member of a group, which so reports once in 200 packets
_FORGOTTEN_AFTER = 120.0  # a verdict that was never acknowledged


class Described(Protocol):
    @property
    def held_bytes(self) -> int: ...

    def needs(self, block_length: int) -> tuple[Need, ...]: ...


class StatusReporter:
    """It outlives its broadcast, to deliver the verdict."""

    def __init__(self, session: int, broadcast: Described, owner: "Reporters") -> None:
        self.reporter = Reporter(session, owner.key, self._describe, owner.stats, owner.chance)
        self.broadcast: Described | None = broadcast
        self.last_heard = -math.inf
        self._verdict = ReceiverStatus(Phase.RECEIVING, owner.station)
        self._reviewed_cursor, self._announced_at = -1, -math.inf
        self._told_bytes = 0

    def finish(self, problem: str | None, now: float) -> None:
        held_bytes = self.broadcast.held_bytes if self.broadcast else 0
        phase = Phase.FAILED if problem else Phase.COMPLETE
        self._verdict = ReceiverStatus(phase, self._verdict.station, held_bytes, (), problem or "")
        self.broadcast = None
        self.reporter.finish(now)

    def speak_up(self, now: float) -> None:
        """Announce progress, and needs that the sender has passed. Leaders are asked anyway."""
        probe, sender = self.reporter.probe, self._sender_status()
        is_first = self._announced_at == -math.inf  # it joined before it knew what it needs
        if not (self.broadcast and probe and sender):
            return
        if not (is_first or self.reporter.is_acknowledged):
            return
        progress = self.broadcast.held_bytes - self._told_bytes
        if probe.group_size > 1 and progress > _PROGRESS_BYTES * probe.group_size:
            self.reporter.announce(now)
        has_waited = now >= self._announced_at + probe.round_trip + _SHORTEST_PAUSE
        if sender.cursor != self._reviewed_cursor or (sender.cursor == IDLE and has_waited):
            self._reviewed_cursor = sender.cursor
            needs = self.broadcast.needs(sender.block_length)
            if needs and needs[0].blocks.start < sender.cursor:
                self._announced_at = now
                self.reporter.announce(now)

    def _sender_status(self) -> SenderStatus | None:
        try:
            return SenderStatus.decode(self.reporter.probe.body) if self.reporter.probe else None
        except FormatError:
            return None

    def _describe(self) -> bytes:
        status, sender = self._verdict, self._sender_status()
        if self.broadcast and sender:
            needs = self.broadcast.needs(sender.block_length)
            self._told_bytes = self.broadcast.held_bytes
            status = status._replace(held_bytes=self._told_bytes, needs=needs)
        return status.encode()


class Reporters:
    """Those of all a receiver's broadcasts. `station` names the receiver across restarts."""

    def __init__(
        self, key: Key | None, station: bytes, stats: PacketStats, chance: random.Random | None
    ) -> None:
        self.key, self.station, self.stats, self.chance = key, station, stats, chance
        self.holds_success = False
        """Must a complete broadcast wait for `confirm` before its sender is told?"""
        self._by_session: dict[int, StatusReporter] = {}
        self._held: set[int] = set()
        self._confirmed: deque[tuple[int, str | None]] = deque()

    def __len__(self) -> int:
        return len(self._by_session)

    @property
    def deadline(self) -> float:
        return min((each.reporter.deadline for each in self._by_session.values()), default=math.inf)

    def is_lingering(self, now: float) -> bool:
        """Is a verdict still on its way?"""
        finished = (each for each in self._by_session.values() if each.broadcast is None)
        return bool(self._held) or any(now < each.reporter.linger_until for each in finished)

    def is_left_behind(self, session: int) -> bool:
        return session in self._by_session and self._by_session[session].reporter.is_left_behind

    def is_file_probe(self, run: Run) -> bool:
        """If not, it is counted as dropped."""
        try:
            SenderStatus.decode(Probe.decode(run.bodies[:1].to_list()[0]).body)
        except FormatError as error:
            drop(self.stats, error.reason, len(run.ids))
            return False
        return True

    def follow(self, session: int, broadcast: Described) -> None:
        known = self._by_session.get(session)
        if known is None or known.broadcast is not broadcast:
            if len(self._by_session) >= _MOST_REPORTERS:
                self.forget(min(self._by_session, key=lambda id_: self._by_session[id_].last_heard))
            self._by_session[session] = StatusReporter(session, broadcast, self)

    def receive(self, run: Run, origin: Address, now: float) -> None:
        if known := self._by_session.get(run.header.session):
            known.last_heard = now
            known.reporter.receive(run, origin, now)

    def finish(self, session: int, problem: str | None, now: float) -> None:
        if known := self._by_session.get(session):
            if self.holds_success and problem is None:
                self._held.add(session)
            else:
                known.finish(problem, now)

    def confirm(self, session: int, problem: str | None) -> None:
        """Give the verdict that was held back. Any thread may call it, and the first call holds."""
        self._confirmed.append((session, problem))

    def close(self) -> None:
        for session in self._held:
            self.confirm(session, "it was stopped before it had passed the data on")

    def drop_unfinished(self, session: int) -> None:
        known = self._by_session.get(session)
        if known and known.broadcast and session not in self._held:
            self.forget(session)

    def forget(self, session: int) -> None:
        self._by_session.pop(session, None)
        self._held.discard(session)

    def tick(self, now: float) -> None:
        while self._confirmed:
            session, problem = self._confirmed.popleft()
            if session in self._held:
                self._held.remove(session)
                self._by_session[session].finish(problem, now)
        for session, each in list(self._by_session.items()):
            each.speak_up(now)
            is_stale = now - each.last_heard > _FORGOTTEN_AFTER
            if each.broadcast is None and (each.reporter.is_acknowledged or is_stale):
                self.forget(session)

    def poll_transmit(self, now: float) -> Transmit | None:
        reports = (each.reporter.poll_transmit(now) for each in self._by_session.values())
        return next(filter(None, reports), None)
