"""A sender's side of the return path."""

import math
import random
from collections.abc import Callable, Collection
from typing import NamedTuple

from fecstream.core import Transmit
from fecstream.feedback import format
from fecstream.feedback.congestion import INITIAL_RATE
from fecstream.feedback.format import FormatError, Probe, Report
from fecstream.feedback.group import Group, KnownReceiver, State
from fecstream.feedback.leaders import Leaders
from fecstream.feedback.loss import Loss
from fecstream.feedback.steps import Sample
from fecstream.values import Address
from fecstream.wire.counters import Drop, PacketStats, drop
from fecstream.wire.header import Kind, Run
from fecstream.wire.packer import Packer

_REMEMBERED_PROBES = 2**13
_ASSUMED_ROUND_TRIP = 0.5
_LIVE_RATE = 12e6  # to start with, since a live stream cannot wait for the rate to be found
_SHORTEST_GAP, _USUAL_GAP, _IDLE_GAP = 0.005, 0.1, 0.25  # between probes
_PROCESSOR_BOUND_RATE, _PROCESSOR_BOUND_GAP = 1.5e9, 0.015
_FEWEST_PACKETS, _MOST_PACKETS = 16, 300  # between probes: alone, and in a large group
_IDLE_SECONDS = 1.0
_SEARCH_SECONDS = 30.0  # of frequent probes, which earn a receiver the credit to answer
_JITTER_SECONDS = 0.03
_MISSED_REPORTS, _MOST_MISSED_REPORTS = 14, 60


class Heard(NamedTuple):
    """The newest report of a receiver."""

    receiver: KnownReceiver
    body: bytes
    probe: int
    packets_sent: int
    """The body reflects the fate of at least this many of `Feedback.packets_sent`."""


class _Sent(NamedTuple):
    at: float
    packets: int
    size: int
    pauses: int


class Feedback:
    """Weaves probes among a session's packets, takes the reports, and sets the rate.

    While reports have stopped it lets only probes out. A stream that `is_live` goes on at
    `max_rate` instead, and is not slowed by loss while it has time to spare. For multicast,
    `expected` must guess at the size of the group, which spreads out its first reports. Rates are
    in bits per second, as sent.
    """

    def __init__(
        self,
        packer: Packer,
        stats: PacketStats,
        now: float,
        *,
        packet_size: int = 1400,
        max_rate: float = math.inf,
        min_rate: float = 0.0,
        timeout: float = 30.0,
        expected: int = 1,
        is_live: bool = False,
        chance: random.Random | None = None,
    ) -> None:
        self.packets_sent = 0
        """Not counting probes."""
        self.probes_sent = 0
        """Also the number of the newest."""
        self.body = b""
        """What each probe tells the receiving cores."""
        self.have_reports_stopped = False
        self._packer, self._stats, self._packet_size = packer, stats, packet_size
        self._max_rate, self._min_rate, self._is_live = max_rate, min_rate, is_live
        self._group = Group(timeout, expected)
        self._leaders = Leaders(chance or random.Random(), _LIVE_RATE if is_live else INITIAL_RATE)
        self._probes: dict[int, _Sent] = {}
        self._epoch, self._bytes_sent, self._pauses = now, 0, 0
        self._probed, self._gap = _Sent(-math.inf, 0, 0, 0), _USUAL_GAP
        self._data_at, self._unanswered_since = now, math.inf
        self._is_probe_wanted = False
        self._note_round_trip()

    @property
    def rate(self) -> float:
        if self.have_reports_stopped and self._is_live:
            return self._max_rate
        return min(self._leaders.rate, self._max_rate)

    @property
    def is_processor_bound(self) -> bool:
        """Is the rate so high that work costs more than packets do?"""
        return self.rate > _PROCESSOR_BOUND_RATE

    @property
    def loss(self) -> Loss | None:
        """Of the worst receiver that is followed. None while no reports come."""
        is_known = self._leaders.loss.packets and not self.have_reports_stopped
        return self._leaders.loss if is_known else None

    @property
    def random_loss(self) -> Loss | None:
        """`loss`, without what came from sending too fast for a moment."""
        return self.loss and self._leaders.random_loss

    @property
    def round_trip(self) -> float | None:
        """Of the furthest receiver that is followed, without queueing. None before any report."""
        return self._leaders.round_trip

    @property
    def receivers(self) -> Collection[KnownReceiver]:
        """All that ever reported."""
        return self._group.receivers.values()

    @property
    def active(self) -> int:
        """How many receivers are still being served."""
        return self._group.active

    @property
    def is_acknowledging(self) -> bool:
        """A sender that ends while this holds leaves receivers to linger."""
        return self._group.acknowledgements_owed > 0

    @property
    def deadline(self) -> float:
        """When `tick` is due."""
        return math.inf if self._is_probe_wanted else self._probed.at + self._longest_gap()

    def tick(self, now: float) -> None:
        self._is_probe_wanted |= now >= self.deadline

    def probe_soon(self) -> None:
        """Ask about what was just sent, as when there is no more to send."""
        self._is_probe_wanted |= self.packets_sent > self._probed.packets

    def poll_transmit(
        self, now: float, budget: int, poll_data: Callable[[float, int], Transmit | None]
    ) -> Transmit | None:
        """A probe if one is due, or else what `poll_data` gives. All data must leave this way."""
        self.have_reports_stopped |= now > self._unanswered_since + self._patience()
        has_sent_enough = self.packets_sent - self._probed.packets >= self._packets_per_probe
        if self._is_probe_wanted or (has_sent_enough and now >= self._probed.at + self._least_gap):
            return self._probe(now)
        if self.have_reports_stopped and not self._is_live:
            return None
        if transmit := poll_data(now, budget):
            self.packets_sent += len(transmit.packets)
            self._bytes_sent += transmit.packets.size
            self._data_at, self._unanswered_since = now, min(self._unanswered_since, now)
        else:
            self._pauses += self._is_live
        return transmit

    def receive(self, run: Run, origin: Address, now: float) -> list[Heard]:
        """Take a run from the sender's socket. Only a receiver's newest reports come out."""
        if run.header.kind is not Kind.REPORT or run.header.session != self._packer.session:
            drop(self._stats, Drop.ENDED_SESSION, len(run.ids))
            return []
        heard = []
        for body in run.bodies.to_list():
            try:
                heard.append(self._take(Report.decode(body), origin, now))
            except FormatError as error:
                drop(self._stats, error.reason)
        return heard

    def _take(self, report: Report, origin: Address, now: float) -> Heard:
        if (sent := self._probes.get(report.probe)) is None:
            raise FormatError(Drop.LATE)
        if (receiver := self._group.admit(report.receiver, origin, now)) is None:
            raise FormatError(Drop.SESSION_LIMIT)
        if report.number <= receiver.newest_report:
            raise FormatError(Drop.DUPLICATE)
        receiver.round_trip = max(now - sent.at - report.held, 0.0)
        self._group.note_report(receiver, report, receiver in self._leaders, now)
        sample = Sample(*sent, report.received_at, report.packets_received, report.has_overflowed)
        self._follow(receiver, sample, now)
        accounted_for = min(sent.packets + report.packets_since, self.packets_sent)
        return Heard(receiver, report.body, report.probe, accounted_for)

    def _follow(self, receiver: KnownReceiver, sample: Sample, now: float) -> None:
        if self.have_reports_stopped:
            self._leaders.restart_steps(now)
        leader = self._leaders.update(receiver, sample, now - 2 * self._patience(), now)
        if leader is None:
            return
        self.have_reports_stopped, self._unanswered_since = False, math.inf
        self._note_round_trip()
        if leader.stays_below(min(self._min_rate, self._max_rate), now):
            self._group.retire(receiver, State.TOO_SLOW)

    def _note_round_trip(self) -> None:
        known = self._leaders.round_trip
        self._round_trip = _ASSUMED_ROUND_TRIP if known is None else known
        shortest = _PROCESSOR_BOUND_GAP if self.is_processor_bound else _SHORTEST_GAP
        self._least_gap = min(max((known or 0) / 10, shortest), _USUAL_GAP / 2)
        answered = max(1 - self._leaders.loss.share, 0.1) ** 2  # if both ways lose alike
        unlikely = _MISSED_REPORTS / 2 / answered * self._leaders.loss.burstiness
        self._missed_reports = min(max(unlikely, _MISSED_REPORTS), _MOST_MISSED_REPORTS)
        self._packets_per_probe = min(max(self._group.size // 2, _FEWEST_PACKETS), _MOST_PACKETS)

    def _patience(self) -> float:
        """How long the leaders may be silent before it is more than bad luck."""
        return 1.5 * self._round_trip + self._missed_reports * self._gap + _JITTER_SECONDS

    def _longest_gap(self) -> float:
        is_sending = self.packets_sent > self._probed.packets
        if self._group.acknowledgements_owed > (format.MAX_CALLS if is_sending else 0):
            return 2 * _SHORTEST_GAP
        if not self.receivers and self._probed.at < self._epoch + _SEARCH_SECONDS:
            return 4 * _SHORTEST_GAP
        if is_sending:
            gap = _USUAL_GAP if self._is_live else _USUAL_GAP / 2
            return gap * self._packets_per_probe / _FEWEST_PACKETS
        if self.have_reports_stopped and self._group.active:
            return min(max(self._round_trip / 2, 4 * _SHORTEST_GAP), _USUAL_GAP)
        return _IDLE_GAP if self._probed.at > self._data_at + _IDLE_SECONDS else _USUAL_GAP

    def _probe(self, now: float) -> Transmit:
        packets, gap = self.packets_sent - self._probed.packets, now - self._probed.at
        if packets and gap < math.inf:
            self._gap += (min(gap, _IDLE_SECONDS) - self._gap) / (2 if gap > self._gap else 8)
        group, leaders = self._group, self._leaders
        group.note_sent(packets)
        room = self._packet_size - self._packer.overhead - format.PROBE_SIZE - len(self.body)
        room = min(max(room // format.CALL_SIZE, 4), format.MAX_CALLS)
        asked = leaders.receivers
        if self.have_reports_stopped or not asked:
            asked += group.candidates(2)
        self.probes_sent += 1
        probe = Probe(
            self.probes_sent,
            now - self._epoch,
            self.packets_sent,
            self._round_trip if self.receivers or group.size > 1 else 0,
            group.size,
            group.spread(packets / max(gap, _SHORTEST_GAP)),
            leaders.alarm_loss,
            leaders.alarm_queue,
            group.calls(asked, room, not packets, now),
            self.body,
        )
        self._probed = _Sent(now, self.packets_sent, self._bytes_sent, self._pauses)
        self._probes[probe.number] = self._probed
        self._probes.pop(probe.number - _REMEMBERED_PROBES, None)
        self._is_probe_wanted = False
        transmit = Transmit(format.pack(self._packer, probe))
        self._bytes_sent += transmit.packets.size
        return transmit
