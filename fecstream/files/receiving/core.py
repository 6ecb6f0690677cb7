"""The core that receives broadcasts: packets and the time in, disk jobs and reports out."""

import functools
import logging
import math
import random
from typing import NamedTuple

from fecstream.core import Core, Lane, Transmit
from fecstream.files.config import ReceiveFilesConfig
from fecstream.files.manifest import MAX_WEIGHT
from fecstream.files.receiving.failures import Failures
from fecstream.files.receiving.feedback.reporters import Reporters
from fecstream.files.receiving.incoming import IncomingBroadcast
from fecstream.files.receiving.jobs import Shared
from fecstream.files.receiving.outboxes import OutboxMonitor
from fecstream.files.receiving.storage.outboxes import KnownOutbox, save_known
from fecstream.files.receiving.storage.store import OutputFolder
from fecstream.files.reports import Progress, ReceiveReport
from fecstream.packets import Packets
from fecstream.values import Address
from fecstream.wire.admission import Checkpoint, SessionTable
from fecstream.wire.counters import Drop, count_overflows, drop
from fecstream.wire.header import FILE_KINDS, Kind, Run
from fecstream.wire.parser import PacketParser

log = logging.getLogger(__name__)

MAX_BROADCASTS = 64
"""With a manifest. Others only collect symbols."""
MEMORY_LIMIT = 48 * 2**20
"""For symbols that wait, and as much again for manifests. Past two thirds, symbols go to disk."""
UNCLAIMED_SPOOL_LIMIT = 2**30
"""For all symbols whose manifest has not arrived."""
_TICK, _NEWCOMERS_TICK = 0.02, 0.25
_MAKES_WAY_AFTER = 1.0  # of silence; it can resume from disk


class Ended(NamedTuple):
    report: ReceiveReport
    is_last: bool
    """Is no other broadcast left that a caller could wait for instead?"""
    session: int = 0


class BroadcastReceiver(Core[Ended]):
    """Follows many broadcasts at once, and reports each as it ends."""

    batch_packets = 4096

    def __init__(
        self,
        out: OutputFolder,
        config: ReceiveFilesConfig,
        now: float,
        station: bytes = bytes(8),
        chance: random.Random | None = None,
        known: list[KnownOutbox] | None = None,
    ) -> None:
        super().__init__()
        self._shared = Shared(self.jobs, config.spool_limit, config.feedback, now)
        self.stats = self._shared.stats
        self.last_heard = self._next_tick = self._newcomers_due = now
        self._out, self._timeout = out, config.timeout
        save = functools.partial(save_known, out.path)
        self.outboxes = OutboxMonitor(known or [], save, self._shared, config.timeout)
        kinds = FILE_KINDS | {Kind.PROBE, Kind.SIGN_OF_LIFE}
        self._parser = PacketParser(kinds, config.key, self.stats)
        self._reporters = Reporters(config.key, station, self.stats, chance)
        self._sessions: SessionTable[IncomingBroadcast] = SessionTable(self.stats)
        self._watched: dict[int, IncomingBroadcast] = {}  # newcomers with work under way
        self._leaving: dict[IncomingBroadcast, bool] = {}  # and whether each is resumable
        self._closing: dict[IncomingBroadcast, Ended | None] = {}
        self._failures = Failures()
        self._next_check = 0
        self._is_closed = False

    @property
    def broadcasts(self) -> list[IncomingBroadcast]:
        """Those under way whose manifest is here."""
        return self._sessions.established()

    @property
    def reporters(self) -> Reporters:
        return self._reporters

    @property
    def is_idle(self) -> bool:
        return not (len(self._sessions) or self._leaving or self._closing)

    @property
    def batch_delay(self) -> float:
        """Larger batches cost less, but a sender with feedback takes the wait for a queue."""
        return 0.002 if self._reporters else 0.005

    @property
    def is_full(self) -> bool:
        running = self._shared.running
        will_free_some = running[Lane.SPOOLING] or running[Lane.CODING] or running[Lane.WRITING]
        return self._shared.memory > MEMORY_LIMIT and bool(will_free_some)

    @property
    def deadline(self) -> float:
        if self._shared.has_news:
            return -math.inf
        if self.is_idle and not self._reporters and self.outboxes.is_saved:
            return self.outboxes.deadline
        return min(self._next_tick, self._reporters.deadline)

    def has_closed(self, now: float) -> bool:
        """After `close`: is its disk work done, and has each verdict had its chance?"""
        return self.is_idle and self.outboxes.is_saved and not self._reporters.is_lingering(now)

    def allow_naming(self, is_allowed: bool) -> None:
        """While it is not allowed, files are stored and decoded, but none appears."""
        self._shared.may_name_files, self._shared.has_news = is_allowed, True

    def progress(self, now: float) -> Progress | None:
        """Of the broadcast that was heard from last; failing that, of the busiest newcomer."""
        if self.broadcasts:
            return max(self.broadcasts, key=lambda each: each.last_heard).progress(now)
        busiest = max(self._sessions.all(), key=lambda each: each.packets, default=None)
        return busiest.progress(now) if busiest else None

    def note_overflows(self, in_kernel: int, in_reader: int) -> None:
        count_overflows(self.stats, in_kernel, in_reader)

    def receive(self, packets: Packets, origin: Address, now: float) -> None:
        for run in self._parser.parse(packets):
            if run.header.kind is Kind.SIGN_OF_LIFE:
                self.outboxes.receive(run, now)
                continue
            is_probe = run.header.kind is Kind.PROBE
            if is_probe and not (self._reporters.is_file_probe(run) and self._shared.may_report):
                continue
            if broadcast := self._broadcast_for(run, now):
                self.last_heard = now
                broadcast.add(run, now)
                if is_probe:
                    self._reporters.follow(broadcast.session, broadcast)
                if run.header.kind is not Kind.FILE_DATA and not broadcast.weight:
                    self._watched[broadcast.session] = broadcast
            self._reporters.receive(run, origin, now)
        intake = self.stats.bytes + 1024 * self.stats.packets  # no less than memory has grown
        if intake > self._next_check:
            self._next_check = intake + MEMORY_LIMIT // 12
            self._enforce_limits()

    def poll_transmit(self, now: float, budget: int) -> Transmit | None:
        return self._reporters.poll_transmit(now)

    def tick(self, now: float, is_drained: bool) -> None:
        self._shared.has_news, self._next_tick = False, now + _TICK
        established = self.broadcasts
        due = [*established, *self._watched.values()]
        if now >= self._newcomers_due:  # there may be a thousand, and none is in a hurry
            self._newcomers_due, due = now + _NEWCOMERS_TICK, self._sessions.all()
            self._watched.clear()
        if self._shared.memory > MEMORY_LIMIT:
            self._enforce_limits()
        for broadcast in sorted(due, key=lambda each: -each.last_heard):
            if not self._sessions.holds(broadcast.session, broadcast):
                continue
            if broadcast.manifest.weight_wanted and self._make_room_for(broadcast, now):
                broadcast.take_manifest()
                self._sessions.establish(broadcast.session)
                self._watched.pop(broadcast.session, None)
            if broadcast.must_take_stock and self._end_predecessors_of(broadcast, now):
                broadcast.take_stock()
            broadcast.is_left_behind |= self._reporters.is_left_behind(broadcast.session)
            broadcast.is_in_line = bool(broadcast.delivery) and any(
                each.goes_before(broadcast) for each in established
            )
            broadcast.advance(now)
            if broadcast.is_over(now if is_drained else broadcast.last_heard, self._timeout):
                self._finish(broadcast, now)
            elif broadcast.jobs.running and not broadcast.weight:
                self._watched[broadcast.session] = broadcast
        self._see_off()
        self._follow_outboxes(now, is_drained)
        self._reporters.tick(now)

    def close(self) -> None:
        """Leave on disk what a later receiver can resume from."""
        self._is_closed = True
        self._reporters.close()
        for broadcast in self._sessions.all():
            if broadcast.delivery and (missing := broadcast.delivery.missing()):
                more = f" and {len(missing) - 1} more" if missing[1:] else ""
                log.warning("leaving a broadcast unfinished, without %r%s", missing[0].name, more)
            self._remove(broadcast, resumable=True)

    def _broadcast_for(self, run: Run, now: float) -> IncomingBroadcast | None:
        session, block = run.header.session, run.header.block
        if (broadcast := self._sessions.get(session)) is None:
            return None if self._is_closed else self._open(run, now)
        if broadcast.is_speculative(run):
            return (
                broadcast if self._sessions.allows_state_for(run, now, (session, block)) else None
            )
        return broadcast

    def _open(self, run: Run, now: float) -> IncomingBroadcast | None:
        session = run.header.session
        if self._sessions.closed.recall(session, run.started).ended:
            self.stats.packets_unneeded += len(run.ids)
            return None
        is_resting = self._failures.is_resting(session, now)
        is_ending = run.header.kind is Kind.BROADCAST_END  # which frees what it left on disk
        is_leaving = any(each.session == session for each in (*self._leaving, *self._closing))
        if is_leaving or (is_resting and not is_ending):
            drop(self.stats, Drop.ENDED_SESSION, len(run.ids))
            return None
        if not self._sessions.admit(run, now, lambda stale: self._remove(stale, resumable=False)):
            return None
        delivered = self._failures.delivered(session)
        broadcast = IncomingBroadcast(run, self._out, self._shared, now, delivered)
        self._sessions.add(session, broadcast)
        return broadcast

    def _make_room_for(self, newcomer: IncomingBroadcast, now: float) -> bool:
        """Broadcasts that fell silent before it was heard make way for its manifest."""
        while True:
            others = [each for each in self.broadcasts if each is not newcomer]
            weight = newcomer.manifest.weight_wanted + sum(each.weight for each in others)
            if len(others) < (1 if self._out.device else MAX_BROADCASTS) and weight <= MAX_WEIGHT:
                return True
            stalest = min(others, key=lambda each: each.last_heard)
            is_gone = stalest.last_heard < min(newcomer.last_heard, now - _MAKES_WAY_AFTER)
            if not is_gone or not stalest.is_over(now, timeout=0):
                return False
            self._finish(stalest, now)

    def _end_predecessors_of(self, broadcast: IncomingBroadcast, now: float) -> bool:
        """A sender that was killed leaves a broadcast whose parts its successor can take over."""
        predecessors = [each for each in self.broadcasts if each.may_be_resent_by(broadcast)]
        for each in predecessors:
            if now - each.last_heard >= _MAKES_WAY_AFTER and each.is_over(now, timeout=0):
                self._finish(each, now)
        return not predecessors and not any(each.delivery for each in self._leaving | self._closing)

    def _follow_outboxes(self, now: float, is_drained: bool) -> None:
        under_way = []
        for each in self.broadcasts:
            if each.delivery and each.numbering:
                under_way.append(each.numbering)
                self.outboxes.hear(each.numbering, each.delivery.manifest.outage, each.last_heard)
        unread = (each for each in (*self._watched.values(), *self.broadcasts) if not each.delivery)
        is_up_to_date = is_drained and not any(each.jobs.running for each in unread)
        self.outboxes.tick(now, under_way, is_up_to_date and not self._is_closed)

    def _enforce_limits(self) -> None:
        """Newcomers give way before broadcasts under way do, and data before manifests."""
        newcomers = self._sessions.newcomers()
        unclaimed = sum(each.buffer.spooled_bytes for each in newcomers)
        if unclaimed > UNCLAIMED_SPOOL_LIMIT:
            for largest in sorted(newcomers, key=lambda each: -each.buffer.spooled_bytes):
                if unclaimed > UNCLAIMED_SPOOL_LIMIT:
                    unclaimed -= largest.buffer.spooled_bytes
                    largest.buffer.discard_all(Drop.SPOOL_LIMIT)
        everyone = newcomers + self.broadcasts
        for broadcast in everyone if self._shared.memory > MEMORY_LIMIT * 2 // 3 else ():
            broadcast.spool_all()
        excess = sum(each.manifest.memory for each in everyone) - MEMORY_LIMIT
        for broadcast in everyone:
            if excess > 0:
                excess -= broadcast.manifest.memory
                broadcast.manifest.forget()

    def _finish(self, broadcast: IncomingBroadcast, now: float) -> None:
        report, delivery = broadcast.report(now), broadcast.delivery
        if delivery and broadcast.numbering:
            outage = delivery.manifest.outage
            self.outboxes.account_for(broadcast.numbering, outage, broadcast.last_heard)
        if broadcast.manifest.weight_wanted:
            drop(self.stats, Drop.SESSION_LIMIT, broadcast.packets)
        must_rest = bool(broadcast.jobs.error or (delivery and delivery.has_failures))
        has_all_there_is = bool(delivery and not delivery.is_owed_bytes and not must_rest)
        is_final = has_all_there_is or broadcast.has_ended or broadcast.is_left_behind
        if is_final or broadcast.manifest.refusal:
            self._sessions.closed.record(broadcast.session, broadcast.started, Checkpoint(True))
        may_be_resent = broadcast.has_feedback and not has_all_there_is
        is_resumable = not is_final or may_be_resent or bool(delivery and delivery.unplaced)
        has_verdict = is_final or must_rest or bool(broadcast.manifest.refusal)
        if has_verdict and not broadcast.has_ended:
            self._reporters.finish(broadcast.session, report.problem, now)
        self._remove(broadcast, is_resumable)
        is_echo = (
            broadcast.session in self._failures and not broadcast.has_heard_more_than_an_ending
        )
        is_news = report.complete or (
            not is_echo and self._failures.note(broadcast, report, must_rest, now)
        )
        if is_news and broadcast.is_worth_reporting:
            has_rivals = self.broadcasts if delivery or must_rest else len(self._sessions)
            may_return = broadcast.may_not_have_begun and self._timeout is None
            self._closing[broadcast] = Ended(
                report, not (has_rivals or may_return), broadcast.session
            )

    def _remove(self, broadcast: IncomingBroadcast, resumable: bool) -> None:
        self._sessions.remove(broadcast.session)
        self._watched.pop(broadcast.session, None)
        self._reporters.drop_unfinished(broadcast.session)
        self._leaving[broadcast], self._shared.has_news = resumable, True

    def _see_off(self) -> None:
        """A broadcast closes once its jobs are done, and is reported once it has closed."""
        for broadcast in [each for each in self._leaving if not each.jobs.running]:
            broadcast.close(self._leaving.pop(broadcast))
            self._closing.setdefault(broadcast, None)
        for broadcast in [each for each in self._closing if not each.jobs.running]:
            if ended := self._closing.pop(broadcast):
                self._events.append(ended)
