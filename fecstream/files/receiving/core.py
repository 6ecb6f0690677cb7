"""The receiving side of broadcasts: packets and the time in, files and reports out. No sockets."""

from collections import deque
from pathlib import Path

from fecstream.files.config import DEFAULT_SILENCE, ReceiveFilesConfig
from fecstream.files.receiving.incoming import IncomingBroadcast, Shared
from fecstream.files.receiving.storage.disk import Disk
from fecstream.files.receiving.storage.spool import Budget
from fecstream.files.receiving.storage.state import State, prepare, remove_abandoned
from fecstream.files.reports import Progress, ReceiveReport
from fecstream.packets import Packets
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import FILE_KINDS, Kind, Run
from fecstream.wire.parser import PacketParser
from fecstream.wire.sessions import MAX_SESSIONS, Checkpoint, History, RateLimiter, SessionTable

MAX_BROADCASTS = 64
"""With a manifest. Others only collect symbols."""
MEMORY_LIMIT = 48 * 2**20
"""For symbols that wait. Past it they go to disk."""
UNCLAIMED_SPOOL_LIMIT = 2**30
"""For all symbols whose manifest has not arrived."""
_NEWCOMERS_TICK = 0.25
_REST = 30.0  # after a disk error, before a carousel is tried again


class Collector:
    """Follows many broadcasts at once, and puts a report in `reports` as each one ends."""

    def __init__(self, out: Path, config: ReceiveFilesConfig, now: float) -> None:
        prepare(out)
        self.stats = PacketStats()
        self.reports: deque[ReceiveReport] = deque()
        self.last_heard = now
        self._timeout = config.timeout or DEFAULT_SILENCE
        self._parser = PacketParser(FILE_KINDS, config.key, self.stats)
        self._shared = Shared(Disk(out, config.overwrite), Budget(config.spool_limit), self.stats)
        self._sessions: SessionTable[IncomingBroadcast] = SessionTable()
        self._history, self._turnstile = History(), RateLimiter()
        self._next_check = 0
        self._newcomers_due = now
        self._resting: dict[int, float] = {}  # sessions that the disk failed, and until when

    @property
    def broadcasts(self) -> list[IncomingBroadcast]:
        """Those under way whose manifest is here."""
        return self._sessions.established()

    @property
    def is_idle(self) -> bool:
        return not len(self._sessions)

    def progress(self, now: float) -> Progress | None:
        """Of the broadcast that was heard from last; failing that, of the busiest newcomer."""
        if self.broadcasts:
            return max(self.broadcasts, key=lambda each: each.last_heard).progress(now)
        busiest = max(self._sessions.all(), key=lambda each: each.packets, default=None)
        return busiest.progress(now) if busiest else None

    def receive(self, packets: Packets, now: float) -> None:
        for run in self._parser.parse(packets):
            broadcast = self._sessions.get(run.header.session)
            if broadcast and broadcast.is_speculative(run) and not self._admits(run, now):
                continue
            if broadcast := broadcast or self._open(run, now):
                self.last_heard = now
                self._add(broadcast, run, now)
        intake = self.stats.bytes + 1024 * self.stats.packets  # no less than memory has grown
        if intake > self._next_check:
            self._next_check = intake + MEMORY_LIMIT // 8
            self._enforce_limits(now)

    def tick(self, now: float, is_drained: bool = True) -> None:
        """Silence counts only while no packet is waiting to be received."""
        due = self.broadcasts
        if now >= self._newcomers_due:  # there may be a thousand, and none is in a hurry
            self._newcomers_due, due = now + _NEWCOMERS_TICK, self._sessions.all()
        for broadcast in due:
            try:
                if broadcast.is_over(now if is_drained else broadcast.last_heard, self._timeout):
                    self._finish(broadcast, now)
            except OSError as error:
                self._finish(broadcast, now, error)

    def close(self) -> None:
        """Stop, leaving on disk what a later receiver can resume from."""
        self._shared.disk.close()
        for broadcast in self._sessions.all():
            self._remove(broadcast, resumable=True)

    def _admits(self, run: Run, now: float) -> bool:
        is_admitted = self._turnstile.admits((run.header.session, run.header.block), now)
        drop(self.stats, Drop.SESSION_LIMIT, 0 if is_admitted else len(run.ids))
        return is_admitted

    def _open(self, run: Run, now: float) -> IncomingBroadcast | None:
        session, out = run.header.session, self._shared.disk.out
        if self._history.recall(session, run.started).ended:
            self.stats.packets_unneeded += len(run.ids)
            return None
        if not self._admits(run, now):
            return None
        if run.header.kind is Kind.BROADCAST_END:
            is_worth_opening = State(out, session).exists()  # to free what it left on disk
        else:
            is_worth_opening = now >= self._resting.get(session, 0)
        if not is_worth_opening:
            drop(self.stats, Drop.ENDED_SESSION, len(run.ids))
            return None
        if len(self._sessions) >= MAX_SESSIONS and (stalest := self._sessions.stalest_newcomer()):
            drop(self.stats, Drop.SESSION_LIMIT, stalest.packets)
            self._remove(stalest, resumable=False)
        broadcast = IncomingBroadcast(run, self._shared, now)
        self._sessions.add(broadcast.session, broadcast)
        return broadcast

    def _add(self, broadcast: IncomingBroadcast, run: Run, now: float) -> None:
        is_new = broadcast.delivery is None
        if is_new and run.header.kind is Kind.MANIFEST and not self._has_room(now):
            drop(self.stats, Drop.SESSION_LIMIT, len(run.ids))
            return
        try:
            broadcast.add(run, now)
        except OSError as error:
            self._finish(broadcast, now, error)
        else:
            if is_new and broadcast.delivery:
                self._sessions.establish(broadcast.session)

    def _has_room(self, now: float) -> bool:
        """A broadcast that has been silent for a while makes way; it can resume from disk."""
        if len(self.broadcasts) < MAX_BROADCASTS:
            return True
        stalest = min(self.broadcasts, key=lambda each: each.last_heard)
        if now - stalest.last_heard < 1 or (stalest.delivery and stalest.delivery.is_busy):
            return False
        self._finish(stalest, now)
        return True

    def _enforce_limits(self, now: float) -> None:
        """Newcomers give way before broadcasts under way do."""
        newcomers = self._sessions.newcomers()
        unclaimed = sum(each.spool.size for each in newcomers)
        while unclaimed > UNCLAIMED_SPOOL_LIMIT:
            largest = max(newcomers, key=lambda each: each.spool.size)
            unclaimed -= largest.spool.size
            newcomers.remove(largest)
            drop(self.stats, Drop.SPOOL_LIMIT, largest.packets)
            self._remove(largest, resumable=False)
        everyone = newcomers + self.broadcasts
        excess = sum(each.memory for each in everyone) - MEMORY_LIMIT
        for shed in IncomingBroadcast.park, IncomingBroadcast.forget_partial_manifest:
            for broadcast in everyone:
                if excess <= 0:
                    return
                excess -= broadcast.memory
                try:
                    shed(broadcast)
                except OSError as error:
                    self._finish(broadcast, now, error)
                excess += broadcast.memory

    def _finish(
        self, broadcast: IncomingBroadcast, now: float, error: OSError | None = None
    ) -> None:
        if self._sessions.get(broadcast.session) is not broadcast:
            return
        report, delivery = broadcast.report(now, error), broadcast.delivery
        # A newcomer's failure is news only if nothing else is going on.
        if delivery or error or len(self._sessions) == 1:
            self.reports.append(report)
        if error:
            self._resting = {each: until for each, until in self._resting.items() if until > now}
            self._resting[broadcast.session] = now + _REST
        if report.complete or broadcast.has_ended or broadcast.refusal:
            self._history.record(broadcast.session, broadcast.started, Checkpoint(ended=True))
        may_continue = not report.complete and not broadcast.has_ended
        self._remove(broadcast, resumable=may_continue or bool(delivery and delivery.unplaced))
        if delivery:
            remove_abandoned(self._shared.disk.out)

    def _remove(self, broadcast: IncomingBroadcast, resumable: bool) -> None:
        self._sessions.remove(broadcast.session)
        broadcast.close(resumable)
